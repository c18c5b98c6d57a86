"""Random sites, each stated twice: as a net with a controller's options, and as the parts of site_milp.py.

The sizes of one site's elements span 1 kW to 100 MW. Its lines and filters have next to no losses.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd

import pp_bess_mpc as bess
from tests.support import site_milp as milp
from tests.support.nets import drive, empty_net

STEPS = 5
_KV = 20


class SquaredImport(bess.Term):
    def __init__(self, price):
        self.price = price

    def cost(self, plan):
        return self.price * plan.hours @ cp.square(plan.grid_mw)


class Site:
    def __init__(self, random):
        self._random, self.minutes = random, int(random.choice([15, 60, 360]))
        self.hours = self.minutes / 60
        self.held_by = str(random.choice(["grid", "gen", "battery"], p=[0.65, 0.15, 0.2]))
        self.mw = 10 ** random.uniform(-2, 2)
        """The size of the load. Other elements are of that size, or else much smaller."""
        self.sizes, self.parts, self.loss_price = [], [], 0.0
        """`loss_price` is what the plan pays for losses beyond the reported cost."""
        self.options = {"objective": bess.GenerationCost(), "dispatch": {}, "stored_value": 0}

        self.net = net = empty_net(sn_mva=self.mw)
        pp.create_buses(net, 2, _KV)
        self._ohm = _KV**2 / self.mw
        pp.create_line_from_parameters(net, 0, 1, 1, 1e-9 * self._ohm, 1e-3 * self._ohm, 0, self.mw)
        {"grid": self._add_grid, "gen": self._add_slack_gen, "battery": self._add_forming_battery}[self.held_by]()
        is_flexible = self._chance(0.3)
        self._add_load(may_be_priced=not is_flexible)
        if is_flexible:
            self._add_flexible_load()
        for chance, add in (
            (0.5, self._add_solar),
            (0.25, self._add_car),
            (0.8, self._add_unit),
            (0.4, self._add_unit),
        ):
            if self._chance(chance):
                add()
        for _ in range(random.integers(not self.options["dispatch"], 3) * (self.held_by != "battery")):
            self._add_battery(self._size())
        self._add_terms()

    def _chance(self, of):
        return bool(self._random.random() < of)

    def _between(self, low, high):
        return float(self._random.uniform(low, high))

    def _size(self):
        is_small = self._chance(0.35)
        self.sizes.append(10 ** self._between(-3, np.log10(self.mw)) if is_small else self.mw * self._between(0.3, 1))
        return self.sizes[-1]

    def _add_term(self, term, part):
        self.options["objective"] += term
        self.parts.append(part)

    def _dispatch(self, table, index):
        self.options["dispatch"].setdefault(table, []).append(int(index))

    def _add_grid(self):
        pp.create_ext_grid(self.net, 0)

    def _add_slack_gen(self):
        unit = milp.Unit(self.mw * self._between(0, 0.2), self.mw * self._between(0.7, 1.5), self._between(100, 400))
        index = pp.create_gen(self.net, 0, 0, slack=True, min_p_mw=unit.least, max_p_mw=unit.most)
        self._add_costs("gen", index, unit)

    def _add_forming_battery(self):
        index = self._add_battery(mw := self.mw * self._between(0.8, 1.5), bus=0)
        ohm, mh = 1e-8 * self._ohm, 1e-2 * self._ohm
        filters = {"r_f_ohm": ohm, "r_c_ohm": ohm, "l_f_mh": mh, "l_c_mh": mh, "c_f_uf": 1 / self._ohm}
        bess.create_converter(self.net, "storage", index, max_i_ka=2 * mw / _KV, **filters)

    def _add_load(self, may_be_priced):
        load = milp.Load(self.mw * self._random.uniform(0.1, 1, STEPS), self.held_by != "grid")
        if may_be_priced and self._chance(0.15):
            load.may_be_shed, load.shed_price = True, self._between(200, 2000)
            self.options["shed_price"] = load.shed_price
        drive(self.net, "load", "p_mw", pp.create_load(self.net, 1, 0), load.mw)
        self.parts.append(load)

    def _add_flexible_load(self):
        most, delay = self._size(), int(self._random.integers(1, 4))
        asked = most * self._random.uniform(0, 1, STEPS) * (self._random.random(STEPS) < 0.6)
        least = most * self._between(0.2, 0.7) * self._chance(0.6)
        index = pp.create_load(self.net, 1, 0, min_p_mw=least, max_p_mw=most, max_delay_hours=delay * self.hours)
        drive(self.net, "load", "p_mw", index, asked)
        self._dispatch("load", index)
        self.parts.append(milp.FlexibleLoad(asked, delay, most, least))

    def _add_solar(self):
        solar = milp.Solar(2 * self._size() * self._random.uniform(-0.5, 1, STEPS).clip(0))
        index = int(pp.create_sgen(self.net, 1, 0))
        drive(self.net, "sgen", "p_mw", index, solar.mw)
        if self.held_by != "grid" or self._chance(0.6):
            solar.may_be_curtailed, self.options["curtail"] = True, [index]
            if self._chance(0.7):
                solar.curtail_price = self.options["curtail_price"] = self._between(0, 60) * self._chance(0.5)
        self.parts.append(solar)

    def _add_battery(self, mw, bus=1):
        mwh, efficiency = mw * self.hours * self._between(0.5, 3), float(self._random.choice([0.85, 0.95, 1]))
        least = mwh * 0.1 * self._chance(0.3)
        battery = milp.Battery(mwh, mw, efficiency, mwh * self._between(0.15, 0.95), least)
        self.parts.append(battery)
        return bess.create_battery(self.net, bus, mwh, mw, 100 * battery.start_mwh / mwh, efficiency, min_e_mwh=least)

    def _add_car(self):
        mw, last_step = self._size(), int(self._random.integers(1, STEPS))
        mwh = 4 * mw * self.hours
        car = milp.Battery(mwh, mw, 0.95, 0.2 * mwh, leaves=(last_step, mwh * self._between(0.3, 0.9)))
        index = bess.create_battery(self.net, 1, mwh, mw, 20, min_p_mw=0)
        drive(self.net, "storage", "min_e_mwh", index, car.leaves[1] * (np.arange(STEPS) == last_step))
        drive(self.net, "storage", "in_service", index, np.arange(STEPS) <= last_step)
        self.parts.append(car)

    def _add_unit(self):
        most, table = self._size(), str(self._random.choice(["gen", "sgen"]))
        # Two gens at one bus would share their Q.
        table = "sgen" if (self.net.gen.bus == 1).any() else table
        unit = milp.Unit(most * self._between(0.1, 0.6) * self._chance(0.8), most, self._between(30, 300))
        if self._chance(0.8):
            unit.can_stop, unit.was_running = True, self._chance(0.3)
            unit.start_cost = most * self.hours * 10 ** self._between(0, 4) * self._chance(0.8)
        columns = {"can_stop": unit.can_stop, "start_cost": unit.start_cost, "running": float(unit.was_running)}
        if unit.can_stop and self._chance(0.5):
            rest, run, unit.steps_since_switch = self._random.integers(1, 5, 3).tolist()
            unit.least_steps = rest, run
            columns |= {"min_down_hours": rest * self.hours, "min_up_hours": (run - self._between(0, 0.9)) * self.hours}
            columns["hours_since_switch"] = unit.steps_since_switch * self.hours
        limits = {"min_p_mw": unit.least, "max_p_mw": most, "min_q_mvar": -most / 2, "max_q_mvar": most / 2}
        index = getattr(pp, f"create_{table}")(self.net, 1, 0, **limits, **columns)
        self._add_costs(table, index, unit)

    def _add_costs(self, table, index, unit):
        if self._chance(0.3):
            unit.knee = knee, dearer = unit.most * self._between(0.3, 0.9), unit.price * self._between(1.1, 3)
            pp.create_pwl_cost(self.net, index, table, [[0, knee, unit.price], [knee, unit.most, dearer]])
        else:
            unit.no_load = unit.most * self._between(0, 80)
            unit.square = self._between(10, 300) / unit.most * self._chance(0.6)
            pp.create_poly_cost(self.net, index, table, unit.price, cp0_eur=unit.no_load, cp2_eur_per_mw2=unit.square)
        self._dispatch(table, index)
        self.parts.append(unit)

    def _add_terms(self):
        if self.held_by == "grid":
            self._add_tariff()
        else:
            self.parts.append(milp.GridLimit(0, 0))
        if self._chance(0.3):
            self._add_term(bess.Wear(price := self._between(1, 40)), milp.Prices(wear=price))
        if self._chance(0.15):
            self._add_term(bess.Losses(price := self._between(1, 100)), milp.Prices(losses=price))
        batteries = [part for part in self.parts if isinstance(part, milp.Battery)]
        self._add_reserves(batteries)
        if not batteries or self.held_by == "battery":
            return
        mw = max(battery.mw for battery in batteries)
        if self._chance(0.2):
            days = np.arange(STEPS) * self.hours // 24
            self._add_term(bess.Cycles(per_day := self._between(0.2, 1)), milp.Cycles(per_day, days))
        if self._chance(0.15):
            self._add_term(bess.Ramp((most := mw * self._between(0.3, 1)) / self.minutes), milp.Ramp(most))
        if self.held_by == "grid" and self._chance(0.15):
            self._add_term(bess.Reserve(soc := self._between(10, 40)), milp.EnergyReserve(soc))

    def _add_reserves(self, batteries):
        """An island would use its reserve before it shed, so with one it is drawn only where it need not shed."""
        is_island = self.held_by != "grid"
        if any(one.leaves for one in batteries) or not (batteries or is_island) or "shed_price" in self.options:
            return
        mw, reserves = max((one.mw for one in batteries), default=self.mw), []
        for chance, is_paid in ((0.3, False), (0.5, True), (0.25, True)):
            if not self._chance(chance) or (is_paid and is_island):
                continue
            hours, direction = self.hours * self._between(0.2, 1), str(self._random.choice(["up", "down", "both"]))
            one, offer = milp.Reserve(mw * self._between(0.05, 1.5 if is_paid else 0.4), hours, direction), {}
            if is_paid:
                one.price, one.block_steps = self._random.uniform(0, 120, STEPS), int(self._random.integers(1, 4))
                offer = {"price": pd.Series(one.price), "block_hours": one.block_steps * self.hours}
            self.options["objective"] += bess.Reserve(mw=one.mw, hours=hours, direction=direction, **offer)
            reserves.append(one)
        if reserves:
            self.parts.append(milp.PowerReserves(reserves, is_island))
            next(part for part in self.parts if isinstance(part, milp.Load)).may_be_shed = False

    def _add_tariff(self):
        random, steps = self._random, np.arange(STEPS)
        buy = random.uniform(-100 if self._chance(0.25) else 40, 350, STEPS)
        sell = buy - random.uniform(-60 if self._chance(0.3) else 0, 120, STEPS) * self._chance(0.8)
        self._add_term(bess.EnergyCost(pd.Series(buy), pd.Series(sell)), milp.EnergyCost(buy, sell))
        if self._chance(0.35):
            price, period = 10 ** self._between(2, 5), int(random.choice([3, STEPS]))
            interval, reached = int(random.choice([1, 2])), self.mw * self._between(0, 2) * self._chance(0.5)
            term = bess.Peak(price, period=period, average_minutes=interval * self.minutes, reached_mw=reached)
            self._add_term(term, milp.Peak(price, steps // period, steps // interval, reached))
        if self._chance(0.3):
            limits = self.mw * self._between(0.4, 1.2), self.mw * self._between(0, 0.6)
            self._add_term(bess.GridLimit(*limits), milp.GridLimit(*limits))
        if self._chance(0.15):
            self._add_term(SquaredImport(price := self._between(10, 200) / self.mw), milp.Prices(import_squared=price))
        if self._chance(0.1):
            self.loss_price = price = self._between(10, 100)
            self._add_term(bess.SelfConsumption(price), milp.Prices(exchange=price, losses=price))

    def best(self, with_margins=False):
        """In an island, plans may keep 0.1 % of a battery's power, and a little over 0.2 % of its energy."""

        def within_margins(one):
            return replace(one, mw=0.999 * one.mw, mwh=0.9999 * one.mwh, least_mwh=one.least_mwh + 0.0021 * one.mwh)

        has_margins = with_margins and self.held_by != "grid"
        parts = [within_margins(one) if has_margins and isinstance(one, milp.Battery) else one for one in self.parts]
        return milp.best(STEPS, self.hours, parts)
