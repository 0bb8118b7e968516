"""The tuned constants. `benchmarks.constants` measures what is lost without each of them."""

# The discriminant. A stored head's scores depend on the first five, so those must not change.
COSINE_SCALE = 20.0  # of a cosine, as a logit
DISTANCE_WEIGHT = 0.5  # of the log of the squared distance from a mean, beside the cosine to it
OUTLIER_WEIGHT = 2.0  # of the lead that the nearest outliers have over the best class
FAR_STEEPNESS = 200.0  # in logits: for lying 1% beyond the radius, 2
FAR_PENALTY = 30.0  # at most, or one stray would loosen its whole class's threshold
SHRINKAGE = 1.0  # added to each variance within the classes, in units of their mean

RADIUS = 2.5  # how far it lies beyond the median distance, in units of the 95th percentile's lead

# The squared distances between the frames of one scene are at most these fractions.
NEAR_IDENTICAL = 0.5  # of the median one to an image's 20th neighbour
OF_A_CLASS = 0.75  # of the one between two images of a class
PAIR_GAP = 0.15  # of the one to the nearest other image, for two frames
BURST_GAP = 0.55  # the same, for many

# Look-alikes, which share a fold, lie within both of these cosine distances.
LOOK_ALIKE = 0.35  # where unrelated images lie about 1 apart
LOOK_ALIKE_OF_THE_CLASS = 0.9  # as a fraction of the median distance in their class

# The threshold.
HALF_WEIGHT_GROUPS = 10  # a class with g held-out groups has the weight g / (g + this)
OWN_MEAN = 1.0  # the weight of a class's own mean score, as far as that stands out from the noise
STANDARD_ERRORS = 1.0  # of that mean, which are added to its allowance

# Unlabelled images.
NEIGHBORS = 10  # of each image, in the graph
WALK_GOES_ON = 0.8  # the chance that a walk in search of a label takes another step
SCORE_SMOOTHING = 0.95  # of the head's own scores, along the graph
SCORE_WEIGHT = 0.35  # of those, beside the walk
FAMILIAR = 0.5  # the p-value above which an image joins its class
FALSE_DISCOVERIES = 0.3  # among the odd images
CLUSTER_SIZE = 6  # of the strangers that become one outlier
CLUMPING = 0.5  # the share of a cluster's closest neighbours that must be odd too
RARE = 20  # labels, below which a class keeps its odd images
RARE_SHARE = 0.67  # unless they are this share of all that are nearest to it

# A new site.
KEEPS_APART = 0.4  # the share of the classes' distances that a change of light leaves them
SAME_WAY = 0.45  # the cosine between the moves that it gives them
MOVE_PRIOR = 5  # a class with n photos has the weight n / (n + this) in the common move
MOVE_DEVIATIONS = 2.5  # standard errors, by which its known photos must look less familiar
SITE_MARGIN = 2.5  # standard errors, since the photos that were asked about are typical ones
MOST_STRETCH = 2.0  # of the old scores' deviation

# Review.
CLUSTER_TIGHTNESS = 0.65  # of a cluster of rejected images, against a known class
SET_ASIDE = 0.1  # the share of the labels that the second opinion on them does without
SECOND_OPINION = 0.75  # its weight beside the first
FEW_IMAGES_DOUBT = 8.0  # in logits, over the images that speak for a label's class
