"""A lag term in words."""

from functools import partial

from ..._terms import (
    Ace,
    AceForm,
    CrossBasis,
    DistributedLag,
    ExposureTerm,
    LagTerm,
    Mixture,
    Modifier,
    MovingAverage,
)
from .basis_phrases import basis_phrase, lag_basis_phrase
from .naming import Naming
from .prose import counted, figure, listed

_CROSS_BASIS = "a distributed lag non-linear model (Gasparrini et al., 2010)"
_ACE = "an adaptive cumulative exposure model (Pan et al., 2025)"


def lag_sentences(
    request: LagTerm, term: ExposureTerm, naming: Naming, step: str | None, leading: bool = True
) -> list[str]:
    """Return the sentences on one lag term. ``leading`` says whether it is the first."""
    subject = listed(naming.heading(exposure.name) for exposure in term.exposures)
    opening = "We modelled" if leading else "We also modelled"
    effect = "joint effect" if len(term.exposures) > 1 else "effect"
    first, last = term.form.span
    window = _window(first, last, step)
    if term.exposure.integrated:
        window = "over a window of earlier times"
    model, detail = _model(request, term, naming)
    sentences = [f"{opening} the {effect} of {subject} {window} by {model}."]
    if detail:
        sentences.append(detail)
    if term.form.n_leads:
        sentences.append(
            f"As a negative control we included {counted(term.form.n_leads, 'lead')}, that is, "
            "exposure after the outcome; leads do not count in the overall effect."
        )
    if term.by is not None:
        shared = ", with the same lag weights in all" if term.form.shared_blocks() else ""
        sentences.append(
            f"The effect was estimated separately by {naming.names(term.by.columns)}{shared}."
        )
    if term.modifiers:
        asked = request.modifier if isinstance(request.modifier, tuple) else (request.modifier,)
        # The parts of one date are a tuple too. They make one modifier, which is a plain column.
        pairs = zip(asked, term.modifiers, strict=False)
        changes = [_change(given, modifier, naming, step) for given, modifier in pairs]
        opening = "The effect was" if term.by is None else "It was also"
        sentences.append(f"{opening} allowed to change {listed(changes)}.")
    return sentences


def _change(asked: object, modifier: Modifier, naming: Naming, step: str | None) -> str:
    """Return how an effect changes with a modifier, which was ``asked`` as a column or a term."""
    subject = naming.heading(modifier.name)
    if modifier.variable.is_date:
        subject = "time"
    elif modifier.span != (0, 0):
        is_one_lag = modifier.span[0] == modifier.span[1]
        mean = "a weighted mean" if getattr(asked, "weights", None) is not None else "the mean"
        window = _window(*modifier.span, step).removesuffix(",")
        subject = f"{subject} {window}" if is_one_lag else f"{mean} of {subject} {window}"
    if modifier.is_linear:
        return f"linearly with {subject}"
    if (basis := getattr(asked, "basis", None)) is not None:
        return f"with {subject}, by {basis_phrase(basis, partial(naming.amount, modifier.name))}"
    spline = "a penalized spline" if modifier.has_bends else "an unpenalized spline"
    return f"smoothly with {subject}, by {spline}"


def _window(first: int, last: int, step: str | None) -> str:
    """Return "over lags 0 to 7 days" or "at lag 0"; ``step`` is such as "1 day"."""
    count, _, unit = (step or "1").partition(" ")
    if last == 0:
        return "at lag 0"
    text = f"at lag {first}" if first == last else f"over lags {first} to {last}"
    if count != "1":
        return f"{text}, in steps of {step},"
    if not unit:
        return text
    return f"{text} {unit}" if first == last == 1 else f"{text} {unit}s"


def _model(request: LagTerm, term: ExposureTerm, naming: Naming) -> tuple[str, str]:
    """Return what completes "We modelled the effect by", and a sentence of detail or else ""."""
    match request:
        case Ace():
            return _ACE, _ace(request, term)
        case Mixture():
            return _ACE, (
                "It relates the outcome to one index, a weighted sum of the past values of all "
                "the standardized exposures; each exposure's lag weights and the response curve "
                f"({request.n_basis} basis functions) were penalized splines."
            )
        case CrossBasis():
            return _CROSS_BASIS, _cross_basis(request, term, naming)
        case DistributedLag():
            return "a linear distributed lag model", _distributed_lag(request, term)
        case MovingAverage():
            return _moving_average(request, term, naming)
    return request._words(term), ""


def _ace(request: Ace, term: ExposureTerm) -> str:
    text = "It relates the outcome to a weighted sum of past exposures; "
    if not isinstance(term.form, AceForm):  # a pooled one has bases of its own
        return text + "the lag weights and the response curve were both smooth."
    weights = f"{len(term.form.lag_basis)} basis functions"
    if request.fade:
        weights += ", fading to zero at the last lag"
    response = f"{request.n_basis} basis functions"
    if len(term.form.curve_basis) > request.n_basis:  # see `dose_curve`
        response += ", free to bend more at low doses"
    return (
        f"{text}the lag weights ({weights}) and the response curve ({response}) were "
        "penalized splines."
    )


def _speeds(term: ExposureTerm) -> str:
    return "fast, slow and delayed" if term.exposure.of_people else "fast and slow"


def _cross_basis(request: CrossBasis, term: ExposureTerm, naming: Naming) -> str:
    if request._is_adaptive:
        return (
            "Its smoothness was adaptive: low and high exposures, and "
            f"{_speeds(term)} effects, each had a Gaussian prior whose variance was estimated "
            "from the data."
        )
    first, last = term.form.span
    curve = f"a penalized spline with {request.n_basis[0]} basis functions"
    if request.basis is not None:
        curve = basis_phrase(request.basis, partial(naming.amount, term.exposure.name))
    if request.lag_basis is None:
        size = request._size_along_lag(last + 1 - first)
        along_lag = f"a penalized spline with {size} basis functions"
    else:
        along_lag = lag_basis_phrase(request.lag_basis, first, last)
    return f"Its cross-basis used {curve} for the exposure and, for the lag, {along_lag}."


def _distributed_lag(request: DistributedLag, term: ExposureTerm) -> str:
    if request.lag_basis is not None:
        return f"For the lag it used {lag_basis_phrase(request.lag_basis, *term.form.span)}."
    if request._is_adaptive:
        delayed = ", a slow and a delayed" if term.exposure.of_people else " and a slow"
        return f"Its lag curve was the sum of a fast{delayed} Gaussian process."
    return "Its lag curve was a penalized spline."


def _moving_average(request: MovingAverage, term: ExposureTerm, naming: Naming) -> tuple[str, str]:
    curve = f"a penalized spline with {request.n_basis} basis functions"
    if request.basis is not None:
        curve = basis_phrase(request.basis, partial(naming.amount, term.exposure.name))
    first, last = term.form.span
    if first == last:
        return curve, ""
    if request.weights is None:
        return f"its moving average, which entered as {curve}", ""
    weights = listed(map(figure, request._lag_weights()[first:]))
    return f"a weighted average, which entered as {curve}", f"The weights were {weights}."
