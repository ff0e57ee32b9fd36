from benchmarks.studies.coverage import Case, coverage


def test_the_bootstrap_covers_the_truth_and_rounding_alone_does_not():
    case = Case(records=300, members=30)
    # The 2.5% and 97.5% quantiles of 30 members hold 89% of their distribution.
    assert coverage(case, 6)[0] > 0.7
    assert coverage(case._replace(variation="rounding"), 3)[0] < 0.4
