"""The limits of floating point that several parts of the package share, each with its reason.

A tolerance that belongs to one method stands at the top of that method's module.
"""

ROUND_OFF = 4e-16
"""Two roundings: the relative error of a sum or a product of a few numbers."""

SAME_POINT = 1e-13
"""Ages or times this close, relatively, are one: 3 × 0.1 and 0.3, or an age and a time's gap."""

TINY = 1e-300
"""Keeps a divisor or the argument of a logarithm off 0, just above the subnormal numbers."""

DEEPEST_HAZARD = 680.0
"""The cumulative hazard at which a table ends. exp(−708) is the smallest normal number."""

OLDEST_AGE = 1e30
"""Where a table ends if people never die out. It is beyond any life, in any unit of time."""

FOREVER = 1e200
"""The length of a stay that never ends. Unlike infinity, it can be multiplied by 0."""

ENDLESS = 1e100
"""A number above this has come from `FOREVER`, whatever rates have multiplied it since."""

GOLDEN_SECTION = 0.618034
"""Places a sample within an interval, clear of the round numbers at which users put jumps."""

SAME_STOP = 1e-11
"""Two times at which steps must end are one if this close: no useful step fits between them."""

NO_ONE = 1e-290
"""A size or a flow below this is 0. Its product with a weight may already be subnormal."""

UNDERFLOW = 1e-305
"""A size below this is set to 0, since arithmetic on subnormal numbers is very slow."""

OVERFLOW = 1e300
"""A trial value above this has blown up."""
