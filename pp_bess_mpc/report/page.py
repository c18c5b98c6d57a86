"""The report: one HTML page that needs no other file. Its sections are in templates/."""

import base64
from pathlib import Path

import jinja2

from pp_bess_mpc.report.dates import dated
from pp_bess_mpc.report.headline import opening
from pp_bess_mpc.report.headline.forecast import assumed_forecast
from pp_bess_mpc.report.headline.investment import Case
from pp_bess_mpc.report.headline.key_figures import all_key_figures
from pp_bess_mpc.report.headline.outcomes import outcomes
from pp_bess_mpc.report.headline.remarks import remarks
from pp_bess_mpc.report.headline.saving import currency_of, is_no_battery
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.panels.curves import Panel
from pp_bess_mpc.report.pictures import drawing, plots
from pp_bess_mpc.report.pictures.investment_plots import PICTURES, investment_images
from pp_bess_mpc.report.sections.batteries import battery_rows
from pp_bess_mpc.report.sections.bill import bill_tables
from pp_bess_mpc.report.sections.bus_prices import price_section
from pp_bess_mpc.report.sections.figures import figure_tables
from pp_bess_mpc.report.sections.hosting import hosting_section
from pp_bess_mpc.report.sections.listings import event_sections
from pp_bess_mpc.report.sections.months import month_table
from pp_bess_mpc.report.sections.phase_figures import phase_figures
from pp_bess_mpc.report.sections.unit_table import unit_rows
from pp_bess_mpc.report.wording import amount, counted, length_of, number
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.folder import REPORT
from pp_bess_mpc.results.other_runs import CLOSED_LOOP
from pp_bess_mpc.results.phases import is_three_phase
from pp_bess_mpc.results.summary import BUILT_IN


def _fleet(result: RunData) -> str:
    batteries = result.batteries
    if batteries.empty:
        return "No battery"
    size = f"{amount(batteries.max_e_mwh.sum(), 'MWh')} and {amount(batteries.sn_mva.sum(), 'MVA')}"
    return f"1 battery of {size}" if len(batteries) == 1 else f"{len(batteries):,} batteries with {size} in all"


def _plant(result: RunData) -> str:
    """Which load flow the figures come from."""
    steps, reason = result.summary["steps"], result.settings.get("plant_reason")
    if result.settings.get("plant") != BUILT_IN:
        return "pandapower's load flow solved every step." + (f" The reason: {reason}." if reason else "")
    checked = f"pandapower itself solved {result.summary['checked_steps']:,} of the {counted(steps, 'step')}"
    return f"The built-in AC load flow was the plant, and {checked} as a check."


def _embedded(pictures: list[tuple[Panel, bytes]]) -> list[tuple[str, str]]:
    return [(panel.title, base64.b64encode(picture).decode()) for panel, picture in pictures]


def render(result: RunData, baseline: Baseline, pictures: list[tuple[Panel, bytes]]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pp_bess_mpc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    template = environment.get_template("page.html.j2")
    grid, found = drawing.draw(result), outcomes(result, baseline)
    return template.render(
        counted=counted,
        heading=opening.heading(result),
        period=opening.period(result),
        length=length_of(result),
        has_net=opening.has_net(result),
        fleet=_fleet(result),
        summary=result.summary,
        verdict=verdict(result),
        key_figures=all_key_figures(result, baseline),
        forecast=assumed_forecast(result),
        remarks=remarks(result, baseline),
        baseline=baseline,
        has_new_pv=opening.baseline_has_new_pv(result, baseline),
        has_closed_loop=CLOSED_LOOP in result.other_runs.index,
        no_battery=is_no_battery(result, baseline),
        outcome=figure_tables(result, baseline),
        three_phase=is_three_phase(result),
        phases=phase_figures(result),
        bills=bill_tables(result, baseline),
        units=unit_rows(result),
        currency=currency_of(result),
        months=month_table(result, baseline),
        pictures=_embedded([one for one in pictures if one[0].name not in PICTURES]),
        grid=grid,
        prices=price_section(result, grid["buses"]),
        investment=found and Case(result, found).section(),
        investment_pictures=_embedded([one for one in pictures if one[0].name in PICTURES]),
        hosting=hosting_section(result),
        converters=len(result.converters),
        batteries=battery_rows(result),
        events=event_sections(result),
        notes=list(map(ElementNames(result).in_note, result.notes)),
        settings=result.settings,
        controller_ms=number(result.summary["controller_ms_median"], 1),
        plant=_plant(result),
        versions=result._versions,
    )


def write_report(result: RunData, baseline: Baseline, folder: Path) -> set[str]:
    """Write the page and each of its pictures, and return the files' names."""
    result, baseline = dated(result, baseline)
    pictures = investment_images(result, outcomes(result, baseline)) + plots.images(result, baseline)
    for panel, picture in pictures:
        (folder / f"{panel.name}.png").write_bytes(picture)
    (folder / REPORT).write_text(render(result, baseline, pictures), encoding="utf-8", errors="replace")
    return {REPORT, *(f"{panel.name}.png" for panel, _ in pictures)}
