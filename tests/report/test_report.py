"""Summaries, plots and the HTML report."""

import csv
import io
import itertools
import re
from html.parser import HTMLParser

import docx
import numpy as np
import pytest
from helpers import make_trial, run
from markdown_it import MarkdownIt
from matplotlib import pyplot
from statsmodels.iolib.summary import Summary

from hetest import HetTest, het_test, summary_col
from hetest.policy import BasisExpansion, BoundedVariation, FiniteClass, LinearThreshold, Tree

NAMES = ["<b>x</b>", "a_b%^", "=1+1", 'a,b"c', "$\\frac$x$", "_*[a](b)|`"]


@pytest.fixture(scope="module")
def results():
    return run(make_trial(600), "y ~ A | age + site", covariates="weight", n_boot=999)


def flat(summary):
    return " ".join(str(summary).split())


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.text, self.tags, self.links = "", [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_summary_says_what_was_run(results):
    summary = results.summary()
    assert isinstance(summary, Summary) and max(map(len, str(summary).splitlines())) <= 80
    for part in (
        "600 rows",
        "treatment against control",
        "penalised splines",
        "propensity 0.",
        "trends, cut points",
        "999",
        "seed 1",
    ):
        assert part in flat(summary)
    assert str(results.confirmed().rule[0]) in flat(summary)
    assert not re.search(r"Spline\(|Rademacher|conf_int|benefit|harm", flat(summary))
    assert f"{results.conf_int(0.05, 'one-sided').loc['positive', 0]:.3f}" in flat(summary)
    assert summary._repr_html_() == summary.as_html()


def test_long_names_stay_within_80_columns(trial):
    name = "years_" * 20
    summary = run(
        trial.assign(**{name: trial.age}, y=trial.y * 1e12), f"y ~ A | {name}", delta=-1.234567e11
    ).summary()
    assert max(map(len, str(summary).splitlines())) <= 80


def test_not_rejected_is_never_called_no_heterogeneity(trial):
    null = run(trial, "y ~ A | female")
    assert null.pvalues["quantitative"] > 0.05
    assert "not shown to vary with female" in flat(null.summary())
    assert "Confirmed" not in flat(null.summary()) and "female =" not in flat(null.summary())
    assert not re.search("no (heterogeneity|evidence)", flat(null.summary()), re.IGNORECASE)


def test_pvalues_at_the_floor_and_near_alpha(results, trial):
    assert "<= 0.0010" in str(results.summary()) and "n_boot" not in str(results.summary())
    null = run(trial, "y ~ A | female")
    assert "Raise n_boot" in flat(null.summary(alpha=null.pvalues["quantitative"] - 0.001))


def stated_error(results, alpha):
    return float(re.search(r"Monte Carlo error \((.*?)\)", flat(results.summary(alpha)))[1]) / 2


def test_monte_carlo_error_of_one_class_is_binomial(trial):
    null = run(trial, "y ~ A | female", policy=BasisExpansion(), n_boot=999)
    p = null.pvalues["quantitative"]
    assert stated_error(null, p) == pytest.approx(np.sqrt(p * (1 - p) / 999), rel=0.05)


def test_monte_carlo_error_of_many_classes_is_the_spread_over_seeds():
    rng = np.random.default_rng(0)
    data = make_trial(300).assign(y=lambda d: rng.normal(size=300) + d.A * d.female)
    model = HetTest.from_formula("y ~ A | age + weight + female + site", data, rng=0)
    fits = [model.fit(n_boot=999, rng=seed) for seed in range(60)]
    pvalues = np.array([fit.pvalues["quantitative"] for fit in fits])
    assert 0.02 < pvalues.mean() < 0.1  # a close call; for a large p the formula errs high
    stated = np.mean([stated_error(fit, p) for fit, p in zip(fits[:10], pvalues)])
    assert stated == pytest.approx(pvalues.std(ddof=1), rel=0.3)
    assert stated > 1.4 * np.sqrt(pvalues.mean() * (1 - pvalues.mean()) / 999)


@pytest.mark.parametrize("seed", range(10))
def test_rounding_error_prints_as_zero(seed):
    data = make_trial(seed=seed).assign(y=lambda d: d.y + 9 * d.A)
    results = run(data, "y ~ A | age + weight", policy=[Tree(), BasisExpansion()], n_boot=19)
    assert results.params["negative"] == 0 and "e-1" not in str(results.summary())


def test_frames_and_columns(results, trial):
    frame = results.summary_frame(0.1)
    np.testing.assert_array_equal(frame[["lower", "upper"]], results.conf_int(0.1))
    np.testing.assert_array_equal(frame.pvalue[1:], results.pvalues)
    fits = [results, *[run(trial)] * 5]
    table = str(summary_col(fits, list("abcdef")))
    assert max(map(len, table.splitlines())) <= 80 and table.count("Delta") == 2
    assert "Effect" in table and "difference in" in table
    with pytest.raises(ValueError, match="names"):
        summary_col(fits, ["a"])


@pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
@pytest.mark.parametrize("name", NAMES)
def test_names_and_levels_stay_text(trial, name, tmp_path):
    data = trial.assign(
        A=np.where(trial.A, name, "other"), **{name: np.where(trial.age > 50, name, "z")}
    )
    results = run(data, f"y ~ A | Q({name!r})", treated=name, n_boot=39)
    summary = results.summary()
    results.report(tmp_path / "report.html")
    for markup in (
        summary.as_html(),
        summary.tables[0].as_html(),
        summary_col([results], [name]).as_html(),
        (tmp_path / "report.html").read_text("utf-8"),
    ):
        page = Page(markup)
        assert name in page.text and "b" not in page.tags
        assert "$x$" not in markup.partition("</title>")[2]
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert ("'" + name if name[0] == "=" else name) in cells
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    assert not re.search(r"(?<!\\)[%_$^]|[<>]|\\frac", summary.as_latex())
    assert not re.search(r"(?<!\\)[%_$^]", summary.tables[0].as_latex_tabular())
    assert results.plot_cate().axes[0].get_xlabel().replace("\\$", "$") == name
    results.report(tmp_path / "report.md", title=name)
    for text in (summary.as_markdown(), (tmp_path / "report.md").read_text("utf-8")):
        page = Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text))
        assert f"{name} = {name}" in page.text and not {"b", "a", "code", "s"} & set(page.tags[:40])
    results.report(tmp_path / "report.docx", title=name)
    document = docx.Document(tmp_path / "report.docx")
    assert document.paragraphs[0].text == name and len(document.inline_shapes) >= 3


def test_the_report_is_self_contained(results, tmp_path):
    results.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert len(page.links) >= 3 and all(link.startswith("data:image/png") for link in page.links)
    order = ["trusted?", "on average?", "For whom", "missed?", "The four tests", "Methods"]
    assert sorted(order, key=page.text.index) == order and not pyplot.get_fignums()
    call = re.search(r"het_test\(.*\)", page.text)[0]
    again = eval(call, {"het_test": het_test, "data": make_trial(600)})
    assert again.pvalues.equals(results.pvalues)


def test_a_categorys_panel_shows_level_means(results):
    data = make_trial(600).assign(score=results.scores)
    ax = results.plot_cate("site").axes[0]
    means = data.groupby("site").score.mean()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(means.index)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means)


def test_effect_panels_share_one_axis_and_sort_many_levels(trial):
    data = make_trial(2400).assign(ward=lambda d: "w" + (d.index % 70).astype(str))
    axes = run(data, "y ~ A | age + site + ward", n_boot=9).plot_cate().axes
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert sorted(label.get_text() for label in axes[2].get_xticklabels()) == sorted(set(data.ward))
    assert np.all(np.diff(axes[2].lines[0].get_ydata()) >= 0)


def test_the_forest_plot_is_the_table(results):
    figure, table = results.plot_forest(labels={"age": "Age, years"}), results.subgroups()
    (ax,) = figure.axes
    drawn = ax.lines[0].get_xdata()
    np.testing.assert_allclose(drawn[np.isfinite(drawn)], table.effect)
    texts = [each.get_text() for each in ax.texts]
    assert {"Age, years", "north"} <= set(texts)
    assert any(text.endswith(f"(n = {table.n_treated.iloc[0]})") for text in texts)
    figure.canvas.draw()
    boxes = [each.get_window_extent() for each in ax.texts]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    named = results.plot_forest({"old": "age > 65", "too old": "age > 99"}).axes[0]
    assert {"Named in advance", "old", "not estimable"} <= {each.get_text() for each in named.texts}


def test_a_rules_picture_gives_the_effect_on_each_side(results):
    inside = results.positive.rule.predict(make_trial(600))
    legend = [each.get_text() for each in results.plot_rule("positive").legends[0].texts]
    for text, weights in zip(legend, (inside, 1 - inside)):
        size, way = re.search(r"; ([\d.]+) (\w+)", text).groups()
        effect = float(size) * (1 if way == "higher" else -1)
        assert effect == pytest.approx(np.average(results.scores, weights=weights), abs=0.01)


def test_a_linear_rules_bars_have_the_signs_of_its_title():
    x = np.random.default_rng(0).normal(size=(2000, 3))
    results = HetTest.from_scores(x @ [-1, 1, -1], x).fit(policy=LinearThreshold(None), n_boot=9)
    ax = results.plot_rule().axes[0]
    assert re.search(r"x0 - .*x1 \+ .*x2", ax.get_title("left")) and "low scores" in ax.get_xlabel()
    assert [np.sign(bar.get_width()) for bar in ax.patches] == [1, -1, 1]


def test_other_formats_are_refused(results, tmp_path):
    with pytest.raises(ValueError, match=r"\.html, \.md, \.tex or \.docx"):
        results.report(tmp_path / "report.pdf")
    with pytest.raises(ValueError, match="better must be"):
        results.summary(better="up")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "plot", ["plot_cate", "plot_forest", "plot_null", "plot_rule", "plot_delta", "plot_overlap"]
)
def test_plots_draw_on_given_axes(results, plot):
    figure, ax = pyplot.subplots()
    assert getattr(results, plot)(ax=ax) is figure and ax.has_data()


@pytest.mark.parametrize(
    "policy",
    [
        Tree(2),
        Tree(3, cuts=2),
        LinearThreshold(3),
        BoundedVariation(1.5),
        BasisExpansion(),
        BasisExpansion(lambda d: d[["age", "weight"]] / 50),
        FiniteClass([lambda d: d.age > 50]),
        FiniteClass(["age > 50 and female == 1"]),
    ],
)
def test_every_class_draws_its_rule(trial, policy):
    results = run(trial, "y ~ A | age + weight + female", policy=policy, n_boot=19)
    for test in ("quantitative", "negative"):
        figure = results.plot_rule(test)
        figure.canvas.draw()
        share = f"{100 * getattr(results, test).rule.share:.0f}%"
        assert figure.axes[0].has_data() and share in figure.legends[0].texts[0].get_text()


def test_what_cannot_be_plotted(results, trial):
    with pytest.raises(ValueError, match="among 'age', 'site'"):
        results.plot_cate("weight")
    with pytest.raises(ValueError, match="no propensity"):
        HetTest.from_scores(trial.y, trial.age).fit(n_boot=9).plot_overlap()
