// Sequences of edges that form a tree, for the schemes that orient them.
#pragma once

#include <vector>

#include "lib/placement/scheme.h"

namespace roost::placement {

// `vertices` is a power of two, and the scheme's number of buckets.

// Joins two random trees at random vertices, until one is left.
std::vector<Item> RandomForest(uint32_t vertices, uint64_t seed);

// Builds the deepest tree that fits in which every inner vertex has `degree` outgoing edges, and
// then starts walks at its root. Padding sees to it that each edge leaves the vertex that it
// should.
std::vector<Item> AdversarialForest(uint32_t vertices, int degree);

}  // namespace roost::placement
