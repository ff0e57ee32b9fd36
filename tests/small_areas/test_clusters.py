"""Intervals from a survey of whole clusters, which only its replicate weights reveal."""

import pytest

from benchmarks.studies.clusters import Survey, scores


def test_replicates_restore_the_coverage_that_clusters_take_away():
    survey = Survey("80 clusters of 25")
    blind, told = (scores(survey, 2, replicates, members=2) for replicates in (False, True))
    assert told.coverage >= 0.9 > 0.8 > blind.coverage
    # Width alone would not do: the estimates must trust a zone's few clusters less.
    assert told.error < 0.7 * blind.error
    assert told.width < 1.5 * blind.width


@pytest.mark.parametrize("clusters", [1, 2])
def test_zones_with_very_few_clusters_are_still_held(clusters):
    survey = Survey("few clusters", zone_sd=0.3, taken_in_each_zone=clusters)
    assert scores(survey, 2, replicates=True, members=2).coverage > 0.85


def test_replicates_of_a_survey_without_clusters_change_little():
    survey = Survey("no clusters", zone_sd=0.3, clustered=False)
    blind, told = (scores(survey, 1, replicates, members=4) for replicates in (False, True))
    assert told.width == pytest.approx(blind.width, rel=0.05)
    assert told.error == pytest.approx(blind.error, rel=0.05)
