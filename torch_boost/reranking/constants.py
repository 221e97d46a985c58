"""The numbers that define `rerank`'s objective, on the CPU and on other devices."""

NOISE = 0.1  # the kernel is the cosine over this, so that a near copy adds little
COPY = 0.99  # above this cosine to a pick, a result is its copy
MASK_GAP = 500  # times the size of the scores above it
LEAST_RELEVANCE = 1e-6  # the weight that it keeps at diversity=1, to break ties
# A gain is at most 1, so these put copies after all other results, and masked ones after those.
COPY_PENALTY, MASKED = 2.0, -4.0
