"""The two forms in which a Kalman filter can hold its Gaussian, each with its own rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchmbf import linalg as la
from torchmbf.messages import covariance, gaussian
from torchmbf.messages.covariance import Joint, Moments
from torchmbf.messages.gaussian import Affine, Evidence, Gaussian, Observation, Prediction
from torchmbf.messages.unscented import for_sigma_points

RootRule = Callable[[Gaussian], Prediction]


class Form(NamedTuple):
    """The rules on a belief, and on its joint law with a variable that depends on it.

    Attributes:
        from_root: A `Gaussian` as a belief.
        to_root: A belief as a `Gaussian`.
        through: The joint law with an affine function of it.
        through_root: The joint law by a rule that needs a root, as sigma points do.
        condition: The update, from the joint law with the measurement.
        marginal: The next belief, from the joint law with the next state. The function that it
            is also given keeps a root square.
        compact: A filtered belief, ready for sigma points. It is also given the prediction.
        failure: What a log-likelihood of −∞ means, if more than an overflow.
    """

    from_root: Callable[[Gaussian], Any]
    to_root: Callable[[Any], Gaussian]
    through: Callable[[Affine, Any], Any]
    through_root: Callable[[RootRule, Any], Any]
    condition: Callable[[Any, Any, Observation], tuple[Any, Evidence]]
    marginal: Callable[[Any, Callable[[Prediction], Gaussian]], Any]
    compact: Callable[[Any, Any], Any]
    failure: str | None = None


def _through_factor(rule: RootRule, belief: Moments) -> Joint:
    factorised = belief.factorised()
    return covariance.from_prediction(rule(factorised), factorised.root)


SQUARE_ROOT = Form(
    from_root=lambda belief: belief,
    to_root=lambda belief: belief,
    through=lambda affine, belief: affine.predict(belief.root),
    through_root=lambda rule, belief: rule(belief),
    condition=gaussian.condition,
    marginal=lambda move, squared: squared(move),
    compact=lambda belief, before: for_sigma_points(belief, la.root_std(before.root.detach())),
)

COVARIANCE = Form(
    from_root=covariance.from_root,
    to_root=Moments.factorised,
    through=covariance.through,
    through_root=_through_factor,
    condition=covariance.condition,
    marginal=lambda move, _: move.marginal(),
    compact=lambda belief, _: belief,
    failure=(
        "a covariance is no longer positive, or rounding has left nothing of it; use "
        'form="square_root", which keeps twice as many digits'
    ),
)

FORMS = {"square_root": SQUARE_ROOT, "covariance": COVARIANCE}


def check_form(form: str) -> str:
    """Refuse what is not the name of a form."""
    if not isinstance(form, str) or form not in FORMS:
        raise ValueError(f"form must be {' or '.join(map(repr, FORMS))}; got {form!r}")
    return form
