"""Arguments that were given but can have no effect on this net."""

from pp_bess_mpc.forecasting.forecasters import Forecaster
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import START_COST, marks_microgrid
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import EnergyCost, Peak, SelfConsumption
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.simulation.inputs.settings import Settings


def notes_on_unused_arguments(
    net: Net, settings: Settings, roles: Roles, fleet: Fleet, has_profiles: bool
) -> list[str]:
    options, reasons = settings.options, {}
    has_slack_gen = net.gen.slack.any() and marks_microgrid(net, roles)
    has_sgens = len(roles.curtailable) > 0
    if settings.curtail and not has_sgens:
        reasons["curtail"] = "the net has no sgen"
    if options.curtail_price is not None and not has_sgens:
        reasons["curtail_price"] = "the net has no sgen"
    elif options.curtail_price is not None and not (roles.curtailable.any() or roles.converters or has_slack_gen):
        reasons["curtail_price"] = "nothing may be curtailed. Add curtail=True"
    if options.shed_price is not None and not len(net.load) + len(net.asymmetric_load):
        reasons["shed_price"] = "the net has no load"
    if options.constant_efficiency and all(cell is None for cell in fleet.cells):
        reasons["constant_efficiency"] = "no battery has a cell model"
    floor = options.final_soc_percent
    if floor is not None and (floor / 100 * fleet.capacity <= fleet.min_energy).all():
        reasons["final_soc_percent"] = "it is not above any battery's lowest SoC"
    makes_forecasts = type(settings.forecaster) is not Forecaster
    if (makes_forecasts or settings.frames) and len(settings.blocks) == 1:
        reasons["forecast"] = "the horizon is only the present step"
    elif makes_forecasts and not has_profiles:
        reasons["forecast"] = "no profile drives a power or a voltage"
    if len(net.ext_grid) == len(roles.converters) and not net.gen.slack.any():
        for term in settings.objective._parts():
            if isinstance(term, EnergyCost | Peak | SelfConsumption):
                reasons[type(term).__name__] = "the net has no external grid or slack generator to meter"
    if roles.prices_generation and not (len(net.poly_cost) or len(net.pwl_cost) or START_COST in {*net.gen, *net.sgen}):
        reasons["GenerationCost"] = "net.poly_cost and net.pwl_cost are empty"
    return [f"{argument} has no effect, since {reason}." for argument, reason in reasons.items()]
