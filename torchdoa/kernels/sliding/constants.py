"""The constants of the search, for both back ends.

A response "turns" through the angle acos(|a^H b|) between its unit vectors. One beamwidth of a
filled line is 1.8 radians of that.
"""

# The coordinates of a point, all in degrees. The parallax is the array's radius over the range: the
# angle that the radius spans from the source, and 0 for a plane wave.
AZIMUTH, ELEVATION, PARALLAX = range(3)

NEWTON_STEPS = 60
# A coordinate this many degrees from a bound is on it.
ON_EDGE = 1e-3
# Atoms have merged once the variance inflation factor of one of them reaches this.
MERGED = 1e6
# Atoms with this many times the energy of the data are cancelling each other.
CANCELLING = 10.0

# Only this many atoms, the least useful, are offered a new place.
SWAPS = 4
# A new atom has at least this share of its energy outside the span of the others.
MIN_ORTHOGONAL_SHARE = 0.02
# The halves of a split atom start this many radians of response to either side.
SPLIT = 0.1
# A fit replaces another if its cost is below this share of the other's.
BETTER = 0.999
# An atom is a peak of the residual if it takes this many times the share of an average direction.
MIN_PEAK_TO_AVERAGE = 1.4

# A source that was asked for may be no stronger than its noise. It keeps this share of its power.
LEAST_POWER = 0.1
# However many coordinates are fitted, the noise is taken to keep this share of its freedom.
LEAST_UNSPENT = 0.01
