"""Recognise survival data with several rows a person: start-stop rows, or stacked endpoints."""

import ast
import re
from collections.abc import Hashable, Sequence

import numpy as np

from .._core import Sample, Table
from ..exceptions import DataWarning
from .tables._frames import column_names, get_column
from .terms._gaps import called_name

_PERSON = re.compile(r"(u?subj(ect)?|pat(ient)?|participant|person|p)?[_. ]?id|subject|patient")
# In true clusters an event often comes before another row ends, even in pairs with late events.
# So this many events do not all come last by chance.
_TELLING_EVENTS = 30
_FEWEST_PEOPLE, _NEARLY_ALL = 20, 0.95  # by judgement: fewer values, or repeats, tell nothing


def start_stop_error(stop: ast.expr, event: ast.expr, names: Sequence[str]) -> ValueError:
    columns = list(dict.fromkeys(_columns_in(stop, names) + _columns_in(event, names)))
    person = next((name for name in names if _PERSON.fullmatch(name.casefold())), "id")
    outcome = f"Surv({ast.unparse(stop)}, {ast.unparse(event)})"
    return ValueError(
        "Start-stop rows must be collapsed to one row a person. "
        + _advice(outcome, columns or ["stop", "event"], person)
    )


def _columns_in(code: ast.expr, names: Sequence[str]) -> list[str]:
    words = []
    for node in ast.walk(code):
        if isinstance(node, ast.Name):
            words.append(node.id)
        elif isinstance(node, ast.Call) and called_name(node) == "Q":
            words += [str(each.value) for each in node.args if isinstance(each, ast.Constant)]
    return [word for word in words if word in names]


def start_stop_warnings(
    sample: Sample, outcome: str, columns: Sequence[Hashable], cluster: object
) -> list[Warning]:
    """Warn if no event comes before the end of its cluster's follow-up.

    That holds for any subset of such rows, so a pilot sample will do.
    """
    if sample.clusters is None or sample.event is None:
        return []
    ended = sample.event if sample.competing is None else sample.event | sample.competing
    known = ~np.isnan(sample.outcome)
    clusters, time, ended = sample.clusters[known], sample.outcome[known], ended[known]
    order = np.lexsort((~ended, time, clusters))  # an event with a tied row is then not the last
    ended, is_followed = ended[order], np.diff(clusters[order]) == 0
    if ended[:-1][is_followed].any() or ended[1:][is_followed].sum() < _TELLING_EVENTS:
        return []
    return [
        DataWarning(
            "These look like start-stop rows: within each cluster, only the latest row ever has "
            "an event. Each row was taken for a person followed from time 0, so the risks are too "
            "low. If a cluster is one person, collapse its rows to one and leave out cluster=. "
            + _advice(outcome, columns, cluster if isinstance(cluster, str) else "id")
        )
    ]


def repeated_row_warnings(table: Table, positions: np.ndarray, has_clusters: bool) -> list[Warning]:
    """Look in the columns that name a person or, as in CDISC's ADTTE, an endpoint."""
    names = column_names(table)
    for name in (name for name in names if names.count(name) == 1):
        is_person = not has_clusters and _PERSON.fullmatch(str(name).casefold())
        if not (is_person or name == "PARAMCD"):
            continue
        values = get_column(table, name).iloc[positions].dropna().astype(str)
        count = values.nunique()
        if name == "PARAMCD" and count > 1:
            message = f"The rows mix {count} endpoints, as PARAMCD shows. Choose one with subset=."
            return [DataWarning(message)]
        if is_person and _FEWEST_PEOPLE <= count < _NEARLY_ALL * len(values):
            message = (
                f"{name} has {count:,} values in {len(values):,} rows, and each row was taken for "
                "a person followed from time 0. Collapse start-stop rows to one a person, or "
                "choose one endpoint with subset=. If each row is a follow-up of its own, as with "
                f"two eyes, give cluster={name!r}."
            )
            return [DataWarning(message)]
    return []


def _advice(outcome: str, columns: Sequence[Hashable], person: str) -> str:
    ends = list(columns)
    return (
        f"With {person!r} naming the person, this keeps the values at baseline and the end of "
        "follow-up:\n"
        f"    data = data.sort_values({ends[0]!r})\n"
        f"    data[{ends}] = data.groupby({person!r})[{ends}].transform('last')\n"
        f"    data = data.drop_duplicates({person!r})\n"
        f"Then write {outcome}. If the event can recur, first drop each person's rows after their "
        "first event. Everyone must start at time 0: late entry is not supported, nor is a "
        "treatment or covariate that varies with time."
    )
