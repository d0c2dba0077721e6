"""False claims, coverage and yield of the subgroups that hetest reports."""

from common import parse_arguments, publish, study
from judging import CLAIMS, DESIGNS, Judge

VALUES = ["quantitative", "qualitative", "positive", "negative"]


def judged(design, n_sims):
    found = study(design.scenario, design.n, {"judge": Judge(design.name)}, n_sims).replicates
    assert found.error.isna().all()
    return found


def claims(n_sims):
    rows = [
        [
            name,
            f"{each.n:,}",
            *(f"{x:.3f}" for x in judged(each, n_sims)[[*CLAIMS, "covers"]].mean()),
        ]
        for name, each in DESIGNS.items()
    ]
    return ["design", "n", *CLAIMS, "simultaneous coverage"], rows


def finding(n_sims):
    rows = []
    for name, each in DESIGNS.items():
        if each.matter:
            found = judged(each, n_sims)
            named = f"{found.named[found.rejects == 1].mean():.3f}" if len(each.matter) == 1 else ""
            rows.append(
                [name, *(f"{x:.3f}" for x in found[["rejects", "found", "halves"]].mean()), named]
            )
    return ["design", "test rejects", "confirmed", "by halves", "named first, if it rejects"], rows


def honest(n_sims):
    found = judged(DESIGNS["Noise, 3 modifiers"], n_sims)
    rows = [
        [
            name,
            *(
                f"{x:.4f}"
                for x in (
                    found[f"in {name}"].mean(),
                    found[f"out {name}"].mean(),
                    found[f"out {name}"].sem(),
                )
            ),
        ]
        for name in VALUES
    ]
    return ["value", "mean of `params`", "mean out of sample", "its standard error"], rows


PARTS = {part.__name__: part for part in (claims, finding, honest)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 1000, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)
