"""The result that users hold: a run's data, with the means to show, save and load it.

The plots and the page are imported when they are first used, so that a run that draws nothing never loads matplotlib.
"""

import os
from inspect import Signature, cleandoc
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.report import text
from pp_bess_mpc.report.headline import saving
from pp_bess_mpc.results import files
from pp_bess_mpc.results.ageing import Ageing, battery_ageing
from pp_bess_mpc.results.appraising import is_sized, keep_terms, run_assets, scaling_notes
from pp_bess_mpc.results.comparing import idle_baseline
from pp_bess_mpc.results.contents import as_help
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.finance import Appraisal, Finance, appraise
from pp_bess_mpc.results.folder import read_result
from pp_bess_mpc.results.other_runs import SCHEDULE, set_beside

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GIVE_A_BASELINE = (
    " To give it one, run the same net, steps and objective with an IdleController. Then call "
    "result.save(folder, baseline=idle_result, overwrite=True), and appraise Result.load(folder)."
)


class Result(RunData):
    """What a run did: a summary, tables by step, the bill and the events.

    Take it from `controller.result`, from a function such as `schedule`, or from `Result.load`. Printing it shows the
    verdict and the key figures, and `save` writes a report. docs/guides/reading-results.md shows how to read them.

    Units and signs are pandapower's, with charging and import positive. A table by step has the time steps as its
    index, and the net's indices as its columns. A figure that the run has nothing for is None.
    """

    __signature__ = Signature()  # Users never make one, so help() need not list some seventy arguments.

    def plot(self) -> "Figure":
        """Draw the run over time: load and generation, prices, the batteries, and the grid with its limits.

        Returns:
            A matplotlib figure. A notebook shows it by itself. In a script, follow with `matplotlib.pyplot.show()`
            or the figure's `savefig`.
        """
        from pp_bess_mpc.report.pictures.plots import overview

        return overview(self)

    def ageing(self, model: Ageing) -> pd.DataFrame:
        """How fast the batteries would wear out, if every year were like this run.

        Args:
            model: An `Ageing`, such as `Ageing(cycles=6000)`.

        Returns:
            A DataFrame by battery, with `cycles_per_year`, `fade_percent_per_year` and `life_years`. The cycles are
            equivalent full ones, from a rainflow count of the SoC.
        """
        return battery_ageing(self, model)

    def appraise(
        self, investment: float, finance: Finance, *, life_years: float | None = None, ageing: Ageing | None = None
    ) -> Appraisal:
        """Whether this run's saving against its baseline, scaled to a year, pays for an investment.

        The result keeps the last terms, so `save` puts the appraisal in the report. A sizing's result keeps its own.
        A run with perfect foresight gives an upper bound. See docs/guides/finance.md.

        Args:
            investment: What is paid at the start, in the objective's currency.
            finance: A `Finance`, which has the discount rate and the years.
            life_years: After so long it is bought again. With neither this nor `ageing`, it lasts `finance.years`.
            ageing: An `Ageing`. The saving then fades with the batteries' capacity, and each is bought again once it
                has worn out, if that is before `life_years`. They share the investment by their capacity.

        Returns:
            An `Appraisal`, with `npv`, `irr_percent`, `payback_years` and `cash_flow`.

        Raises:
            BessError: The objective has no prices, or the run's cost cannot be compared with its baseline's.
        """
        assets = run_assets(self, investment, finance, life_years, ageing)
        if not saving.is_money(self):
            raise BessError("The run's objective has no prices, so it saves no money. Give one such as EnergyCost.")
        baseline = idle_baseline(self)
        if (gain := saving.yearly_saving(self, baseline)) is None:
            remedy = _GIVE_A_BASELINE if baseline.steps is None else ""
            raise BessError(f"The run cannot be appraised. {saving.why_no_saving(self, baseline)}{remedy}")
        if not is_sized(self):
            keep_terms(self, assets, finance)
        return appraise(assets, gain, finance, scaling_notes(self))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        baseline: "bool | Result" = True,
        schedule: "Result | None" = None,
        title: str | None = None,
        currency: str | None = None,
    ) -> Path:
        """Write report.html, the tables as CSV, summary.json and the pictures as PNG.

        The report needs further runs, such as the baseline. The first save makes them, and each can take as long as
        this run did. The tables are written before that, so an interrupt loses no finished run.

        Args:
            folder: It is created if need be. Files of your own in it are never touched.
            overwrite: Whether to replace a result that the folder already holds.
            baseline: What the report compares this run with. `True` is the same run with idle batteries.
                A `Result` must have the same time steps. `False` is nothing, and skips all further runs.
            schedule: What `schedule` gave for the same steps and objective, to show the saving that was within reach.
            title: The study's name, which heads the report. The result keeps it for later saves.
            currency: The label on money, such as "EUR". The result keeps it too.

        Returns:
            The folder, as a `Path`.

        Raises:
            BessError: The folder cannot be written, or holds a result and `overwrite` is not set. It is also refused
                if a file of your own has the name of one of the result's, such as loads.csv.
        """
        from pp_bess_mpc.report.page import write_report

        for name, label in (("title", title), ("currency", currency)):
            if label is not None and not isinstance(label, str):
                raise BessError(f"{name} is {label!r}. Give a text, or leave it out.")
        if schedule is not None:
            if not isinstance(schedule, RunData):
                raise BessError(f"schedule is a {type(schedule).__name__}. Give the Result of a schedule.")
            set_beside(self, SCHEDULE, schedule)
        self.title = self.title if title is None else title
        self.currency = self.currency if currency is None else currency
        return files.save(self, folder, overwrite, baseline, write_report)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read a saved result, exactly as it was. Loading runs no code from the folder.

        Args:
            folder: Where `save` or a study wrote it, in this release or an earlier one. The report and the pictures
                may be missing.

        Raises:
            BessError: A table is missing or has changed, or a later release wrote it in a newer format. A spreadsheet
                changes a file by saving it, so edit only copies.
        """
        return read_result(cls, Path(folder).expanduser())

    def __str__(self) -> str:
        """The verdict and the key figures, beside the baseline once `save` has run it."""
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)

    def __repr__(self) -> str:
        shown = ("steps", "violation_steps", "fallback_steps", "mean_loss_kw", "cost")
        return f"Result({', '.join(f'{name}={self.summary[name]}' for name in shown)})"


Result.__doc__ = f"{cleandoc(Result.__doc__ or '')}\n\n{as_help()}"
