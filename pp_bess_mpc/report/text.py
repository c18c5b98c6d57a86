"""A result in a few lines, for `print` and for a notebook. Neither starts a baseline's run."""

import textwrap
from html import escape

from pp_bess_mpc.report.dates import dated
from pp_bess_mpc.report.headline import opening
from pp_bess_mpc.report.headline.forecast import assumed_forecast
from pp_bess_mpc.report.headline.key_figures import all_key_figures, beside_closed_loop
from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.headline.remarks import remarks
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.report.sections.phase_figures import phase_figures
from pp_bess_mpc.report.wording import brief_amount, counted, number
from pp_bess_mpc.results.baseline import SKIPPED, Baseline
from pp_bess_mpc.results.data import RunData

_WIDTH = 100
_COLOURS = {"green": "#00875f", "amber": "#b36b00", "red": "#c62828"}


def _rows(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    summary, rows = result.summary, []
    if summary["min_vm_pu"] is not None and opening.has_net(result):
        rows.append(KeyFigure("Voltage", f"{summary['min_vm_pu']:.4f} to {summary['max_vm_pu']:.4f} pu"))
    if summary["max_loading_percent"] is not None:
        rows.append(KeyFigure("Highest loading", f"{number(summary['max_loading_percent'], 1)} %"))
    rows += phase_figures(result)
    if summary["min_soc_percent"] is not None:
        soc = f"{number(summary['min_soc_percent'], 1)} to {number(summary['max_soc_percent'], 1)} %"
        rows.append(KeyFigure("State of charge", soc, f"{brief_amount(summary['throughput_mwh'], 'MWh')} in and out"))
    return [*all_key_figures(result, baseline), *beside_closed_loop(result, rows), assumed_forecast(result)]


def _remarks(result: RunData, baseline: Baseline) -> list[str]:
    notes = [f"See .notes for {counted(len(result.notes), 'note')} on what was assumed."] if result.notes else []
    return remarks(result, baseline) + notes


def as_text(result: RunData) -> str:
    result, baseline = dated(result, result._baseline or SKIPPED)
    rows = _rows(result, baseline)
    indent = 2 + max(len(row.label) for row in rows)
    lines = [opening.heading(result), opening.period(result), *textwrap.wrap(str(verdict(result)), _WIDTH), ""]
    for row in rows:
        line = f"{row.label + ':':<{indent}}{row.value}" + (f" ({row.context})" if row.context else "")
        lines += textwrap.wrap(line, _WIDTH, subsequent_indent=" " * indent)
    if closing := _remarks(result, baseline):
        lines += ["", *(textwrap.fill(remark, _WIDTH) for remark in closing)]
    return "\n".join(lines)


def as_html(result: RunData) -> str:
    def cells(row: KeyFigure) -> str:
        texts = {"th": [row.label], "td": [row.value, row.context]}
        return "".join(
            f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for tag in texts for text in texts[tag]
        )

    result, baseline = dated(result, result._baseline or SKIPPED)
    found = verdict(result)
    parts = [
        f"<p><b>{escape(opening.heading(result))}</b><br>{escape(opening.period(result))}</p>",
        f'<p style="border-left: 5px solid {_COLOURS[found.colour]}; padding-left: 8px">{escape(str(found))}</p>',
        f"<table>{''.join(f'<tr>{cells(row)}</tr>' for row in _rows(result, baseline))}</table>",
        *(f"<p>{escape(remark)}</p>" for remark in _remarks(result, baseline)),
    ]
    # These classes keep a notebook from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
