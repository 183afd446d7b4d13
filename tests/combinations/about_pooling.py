"""Studies that pool several exposures."""

from numpy.testing import assert_allclose


def _second(f):
    """Return the name of a pooled exposure other than the first, if the case has one."""
    names = f.last._answers().exposure_names if f.case.is_pooled else []
    return names[1] if len(names) > 1 else None


def every_lag_term_is_pooled(f):
    if f.case.is_pooled:
        fitted = next(iter(f.last.estimators_.values()))
        assert sorted(f.last._answers().exposure_names) == sorted(fitted.exposures_)


def holding_a_second_exposure_leaves_the_first_as_it_is(f):
    """The joint model supplies only the other exposures, given the first."""
    name = _second(f)
    if name is None or f.case.modifier:  # a site holds a modifier at its own mean
        return
    held = f.last._answers().exposures[name].common.scale.mean
    for site in (None, f.last.sites_[0]):
        alone = f.last.contrast(*f.pair, site=site, **f.level)
        histories = ({"x": value, name: held} for value in f.pair)
        beside = f.last.contrast(*histories, site=site, **f.level)
        assert_allclose(beside["estimate"], alone["estimate"], 1e-6)


INVARIANTS = [every_lag_term_is_pooled, holding_a_second_exposure_leaves_the_first_as_it_is]
