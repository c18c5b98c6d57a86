"""The non-linear cell model, which is the plant's battery, and the polynomials that stand for it in the controller."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np

from pp_bess_mpc._arrays import Floats, Numbers
from pp_bess_mpc.errors import BessError

_FIT_SOC = np.linspace(0.2, 1.0, 9)
_FIT_POWERS = 11
_POWERS = np.arange(4.0)[:, None]


@dataclass(frozen=True)
class CellModel:
    """A pack of equal lithium-ion cells, whose losses depend on the SoC and the power.

    Give it as the `efficiency` of `create_battery`. It sets only the losses, and the capacity is still `max_e_mwh`.
    Each cell is an open-circuit voltage behind a resistance. With `s` the SoC from 0 to 1::

        volts = a0 exp(-a1 s) + a2 + a3 s - a4 s^2 + a5 s^3
        ohms  = b0 exp(-b1 s) + b2 + b3 s - b4 s^2 + b5 s^3
                + c0 exp(-c1 s) + c2 + d0 exp(-d1 s) + d2

    The defaults are the 100 kWh, 900 V pack of Morstyn et al. (arXiv 1702.04699). The paper does not print the
    coefficients, and docs/method/case-study.md says where they come from.

    Args:
        series: The number of cells in series.
        parallel: The number in parallel. For another capacity, scale it with `max_e_mwh`. It need not be whole.
        a, b: Six coefficients each, as above.
        c, d: Three coefficients each.

    Raises:
        BessError: A count is not above 0, or the voltage or the resistance falls to 0 at some SoC.
    """

    series: float = 215
    parallel: float = 130
    a: tuple[float, ...] = (-0.852, 63.867, 3.6297, 0.559, 0.51, 0.508)
    b: tuple[float, ...] = (0.1463, 30.27, 0.1037, 0.0584, 0.1747, 0.1288)
    c: tuple[float, ...] = (0.1063, 62.49, 0.0437)
    d: tuple[float, ...] = (0.0712, 61.4, 0.0288)

    def __post_init__(self) -> None:
        for name in ("series", "parallel"):
            count = getattr(self, name)
            if not isinstance(count, Real) or not 0 < float(count) < np.inf:
                raise BessError(f"CellModel: {name} is {count!r}. Give a number of cells above 0.")
            object.__setattr__(self, name, float(count))
        for name, length in (("a", 6), ("b", 6), ("c", 3), ("d", 3)):
            values = tuple(float(value) for value in getattr(self, name))
            if len(values) != length or not np.isfinite(values).all():
                raise BessError(f"CellModel: {name} is {values}. Give {length} finite coefficients.")
            object.__setattr__(self, name, values)
        voltage, resistance = _voltage_and_resistance(self, np.linspace(0, 1, 101))
        if voltage.min() <= 0 or resistance.min() <= 0:
            raise BessError("CellModel: the voltage or the resistance falls to 0 at some SoC. Check the signs.")

    def efficiency(self, soc: Numbers, p_mw: Numbers) -> Floats:
        """The one-way efficiency with which the pack is simulated, as a fraction.

        Args:
            soc: The SoC from 0 to 1, as a number or an array.
            p_mw: The power at the terminals, with charging positive, as a number or an array.
        """
        gain = stored_per_terminal(short_circuit_mw(self, np.asarray(soc, float)), np.asarray(p_mw, float))
        return np.minimum(gain, 1 / gain)

    def fit(self, max_p_mw: float = 0.1) -> tuple[Floats, Floats]:
        """The two least-squares polynomials with which the controller plans. They cover the SoC from 0.2 to 1.

        Args:
            max_p_mw: The highest power that they cover.

        Returns:
            Two arrays, for the charging efficiency and for the inverse of the discharging efficiency. Each holds the
            coefficients of 1, s, s^2, P, P^2 and s P, where P is the magnitude of the power in watts.

        Raises:
            BessError: The pack cannot give `max_p_mw`.
        """
        charge, discharge = _fit(self, float(max_p_mw))
        return charge.copy(), discharge.copy()


def _voltage_and_resistance(cell: CellModel, soc: Floats) -> tuple[Floats, Floats]:
    rates, weights = _terms(cell)
    voltage, resistance = weights @ np.concatenate([np.exp(rates * soc.ravel()), soc.ravel() ** _POWERS])
    return voltage.reshape(soc.shape), resistance.reshape(soc.shape)


@lru_cache(maxsize=256)
def _terms(cell: CellModel) -> tuple[Floats, Floats]:
    """The rates of the four exponentials, and the weights of those and of 1, s, s^2, s^3 in both functions."""
    a, b, c, d = cell.a, cell.b, cell.c, cell.d
    voltage = [a[0], 0, 0, 0, a[2], a[3], -a[4], a[5]]
    resistance = [0, b[0], c[0], d[0], b[2] + c[2] + d[2], b[3], -b[4], b[5]]
    return -np.array([[a[1]], [b[1]], [c[1]], [d[1]]]), np.array([voltage, resistance])


def short_circuit_mw(cell: CellModel, soc: Floats) -> Floats:
    """Cells times voltage squared over resistance: the one number that sets a pack's efficiency at a given SoC.

    Storing the power `x` takes `x + x^2 / short_circuit` at the terminals, so a pack gives a quarter of it at most.
    """
    voltage, resistance = _voltage_and_resistance(cell, np.minimum(np.maximum(soc, 0.0), 1.0))
    return cell.series * cell.parallel * voltage**2 / resistance * 1e-6


def stored_per_terminal(short_circuit: Floats, p: Floats) -> Floats:
    """Stored power over terminal power: the root of the paper's quadratic in the cell current."""
    return 2 / (1 + np.sqrt(np.maximum(1 + 4 * p / short_circuit, 0.0)))


@lru_cache(maxsize=256)
def _fit(cell: CellModel, max_p_mw: float) -> tuple[Floats, Floats]:
    soc, share = (axis.ravel() for axis in np.meshgrid(_FIT_SOC, np.linspace(0, 1, _FIT_POWERS)))
    short_circuit = short_circuit_mw(cell, soc)
    if not 0 < max_p_mw < short_circuit.min() / 4:
        raise BessError(
            f"A pack of {cell.series:g} by {cell.parallel:g} cells gives at most {short_circuit.min() / 4:.4g} MW, "
            f"and the rating is {max_p_mw:g} MW. Raise CellModel's parallel, or lower the rating."
        )
    terms = np.column_stack([np.ones_like(soc), soc, soc**2, share, share**2, soc * share])
    watts = max_p_mw * 1e6
    scale = np.array([1, 1, 1, watts, watts**2, watts])
    charge, discharge = (
        np.linalg.lstsq(terms, stored_per_terminal(short_circuit, sign * share * max_p_mw), rcond=None)[0] / scale
        for sign in (1, -1)
    )
    return charge, discharge
