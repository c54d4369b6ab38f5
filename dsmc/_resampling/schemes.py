"""The `scheme` argument of the resamplers that draw ancestors and then do more."""

from . import ancestors

SCHEMES = {
    "systematic": ancestors.systematic,
    "stratified": ancestors.stratified,
    "residual": ancestors.residual,
    "multinomial": ancestors.multinomial,
}
