"""Small areas: the sites of a pooled case are fitted again, as areas in a row."""

import pickle
from itertools import pairwise

import numpy as np
from combination_invariants import assert_sound
from combination_questions import RESULTS as QUESTIONS
from combination_questions import _draw, _split, has_question, may_refuse

from sklearn_acedlnm import SmallAreaModel, Strata, plotting


def _squares(sites):
    def square(k):
        return {
            "type": "Polygon",
            "coordinates": [[[k, 0], [k + 1, 0], [k + 1, 1], [k, 1], [k, 0]]],
        }

    return {site: square(k) for k, site in enumerate(sites)}


def _as_areas(f):
    """Ask a model of small areas for every result that it has, and for its figures."""
    if not f.case.is_pooled or f.case.family == "cox" or "mixture" in f.case.term:
        return
    one, sites = f.model.estimator, f.model.sites_
    terms = [Strata(["site", *t.columns]) if isinstance(t, Strata) else t for t in one.terms]
    model = SmallAreaModel(
        type(one)(**one.get_params(False) | {"terms": terms}), "site", list(pairwise(sites))
    )
    areas = f.with_model(pickle.loads(pickle.dumps(model.fit(f.raw, f.y, **f.weight))))

    for name, question in QUESTIONS.items():
        if has_question(areas, name) and not may_refuse(f.case, name):
            assert_sound(question(areas))

    # The probability above a limit of an area's interval is that limit's tail.
    ratio = areas.model.rate_ratio(*f.pair, site=sites[1], **f.one)
    one = _split(f)
    above = areas.model.exceedance(*f.pair, ratio["upper"].iloc[0], **one)["probability"]
    assert np.isclose(above[1], 0.025, atol=0.01), above
    _draw(lambda f: f.model.plot())(areas)
    _map(areas)


def _map(f):
    one = _split(f)
    shapes = _squares(getattr(f.model, "sites_", "A"))
    _draw(lambda f: plotting.MapDisplay.from_estimator(f.model, shapes, *f.pair, **one))(f)


COSTLY = {"MapDisplay": _map, "rate_ratio, of small areas": _as_areas}
REFUSALS = [(["MapDisplay"], lambda case: not case.is_pooled)]
