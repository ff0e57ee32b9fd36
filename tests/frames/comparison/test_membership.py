import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from benchmarks.studies import look_alike
from jaxsynth import InputError, compare, plot
from jaxsynth.cli.main import main


def people(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "job": rng.choice(["clerk", "cook", "nurse", None], rows),
            "owner": rng.random(rows) < 0.4,
            "age": rng.integers(18, 90, rows),
            "pay": np.where(rng.random(rows) < 0.2, np.nan, rng.lognormal(7, 1, rows).round(2)),
            "joined": pd.Timestamp("2000-01-01")
            + pd.to_timedelta(rng.integers(0, 9000, rows), "D"),
        }
    )


REAL, HELD_OUT, FRESH = people(500, 0), people(300, 1), people(400, 2)
NOISY = REAL.assign(age=people(500, 3).age)


def auc(simulated, real=REAL, held_out=HELD_OUT, **options):
    return compare(real, simulated, held_out=held_out, **options).membership_auc


def test_a_copy_tells_all_a_fresh_sample_nothing_and_noise_something():
    assert auc(REAL) == 1
    fresh = compare(REAL, FRESH, held_out=HELD_OUT)
    assert abs(fresh.membership_auc - 0.5) < fresh.membership_margin
    assert 0.6 < auc(NOISY) < 0.9


def test_without_held_out_rows_nothing_is_said():
    comparison = compare(REAL, FRESH)
    assert comparison.membership_auc is comparison.membership_margin is None
    assert "membership" not in repr(comparison)


@pytest.mark.parametrize("columns", [list(REAL), ["job", "age"], ["pay"]])
def test_it_agrees_with_brute_force(columns):
    real, held_out, simulated = REAL[columns], HELD_OUT[columns], NOISY[columns][:200]
    queries, total = pd.concat([real, held_out]), 0
    for name in columns:
        a, b = queries[name].to_numpy(), simulated[name].to_numpy()
        gap, other_gap = pd.isna(a)[:, None], pd.isna(b)
        if name in ("job", "owner"):
            apart = a[:, None] != b
        else:
            known = b[~other_gap]
            a, b = (((x[:, None] > known) / 2 + (x[:, None] >= known) / 2).mean(1) for x in (a, b))
            apart = abs(a[:, None] - b)
        total = total + np.where(gap | other_gap, gap != other_gap, apart)
    expected = roc_auc_score(np.arange(len(queries)) >= len(real), total.min(axis=1).round(9))
    assert auc(simulated, real, held_out) == pytest.approx(expected, abs=0.003)


def test_it_agrees_with_the_studys_own_measure():
    training, held_out = look_alike.halves(look_alike.load("openintro/acs12"), 0)
    rows = look_alike.cart(training, 0)
    expected = look_alike.membership(training, held_out, rows)
    assert auc(rows, training, held_out) == pytest.approx(expected, abs=0.002)


def test_the_margin_is_that_of_mann_and_whitneys_test():
    rng = np.random.default_rng(0)
    chance = stats.mannwhitneyu(rng.random((4000, 500)), rng.random((4000, 300)), axis=1).statistic
    margin = compare(REAL, FRESH, held_out=HELD_OUT).membership_margin
    assert margin == pytest.approx(np.quantile(abs(chance / (500 * 300) - 0.5), 0.95), rel=0.05)


def test_the_order_of_rows_and_columns_does_not_matter():
    assert auc(*(table.iloc[::-1, ::-1] for table in (NOISY, REAL, HELD_OUT))) == auc(NOISY)


def test_long_tables_are_sampled_throughout_and_a_copy_is_told_from_a_near_row():
    real, held_out = (pd.DataFrame({"x": x}) for x in np.random.default_rng(0).random((2, 60_000)))
    comparison = compare(real, real[30_000:], held_out=held_out)
    assert comparison.membership_auc == pytest.approx(0.75, abs=0.02)
    assert comparison.membership_margin == pytest.approx(0.018, abs=0.001)


def test_a_label_that_a_summary_pooled_is_near_the_pool():
    real, held_out = pd.DataFrame({"job": ["king", "queen"]}), pd.DataFrame({"job": [None, "cook"]})
    assert auc(pd.DataFrame({"job": ["(other)", "cook"]}), real, held_out) == 0.75


def test_the_command_reads_held_out_rows_like_real_ones(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    idle = pd.concat([HELD_OUT.assign(w=3), REAL.assign(w=0)])
    for name, table in ("real.csv", REAL.assign(w=2)), ("held.csv", idle):
        table.fillna({"pay": -9}).to_csv(name, index=False, sep=";", decimal=",", encoding="cp500")
    NOISY.to_csv("rows.csv", index=False)
    command = "compare real.csv rows.csv --held-out held.csv --weight w --missing pay=-9"
    command += " --encoding cp500 --delimiter ; --decimal , --force --out"
    assert main([*command.split(), "page.html"]) == 0
    said = f"The membership AUC is {auc(NOISY):.3f} (by chance 0.5, give or take 0.041)"
    assert said in capsys.readouterr().out
    assert "within 0.041 of 0.5" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert main([*command.split(), "held.csv"]) == 2


def test_a_page_does_not_replace_the_held_out_file(tmp_path):
    HELD_OUT.to_csv(path := tmp_path / "held.csv", index=False)
    with pytest.raises(InputError, match=r"held\.csv"):
        plot.report(compare(REAL, FRESH, held_out=path), path, force=True)


@pytest.mark.parametrize(
    ("held_out", "message"),
    [
        (HELD_OUT.drop(columns="pay"), "the held-out table lacks 'pay'"),
        (HELD_OUT[:0], "the held-out table has no rows"),
        (0.2, "the held-out table must be a path or a data frame"),
        (REAL[::-1], "largely the same rows"),
        (pd.concat([REAL[:100], HELD_OUT[:30]]), "largely the same rows"),
        (pd.concat([REAL, people(3000, 4)]), "largely the same rows"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(held_out, message):
    with pytest.raises(InputError, match=message):
        auc(FRESH, held_out=held_out)


@pytest.mark.parametrize("columns", [["job", "owner"], ["owner", "age"], ["job", "owner", "age"]])
def test_rows_that_are_equal_by_chance_are_not_refused(columns):
    assert auc(FRESH[columns], REAL[columns], HELD_OUT[columns]) == pytest.approx(0.5, abs=0.05)
