// All use of threads.
#pragma once

#include <cstddef>
#include <functional>

#include "runtime/dispatch.hpp"

namespace leastbias::detail {

// One thread for a job so short that waking others, on a busy machine, would take longer.
int useful_threads(const PairPlan& plan, std::size_t sweeps_of_members, int threads);

// Shares members out in groups of at most `batches` batches, each of `lanes` members.
void for_each_group(std::size_t members, std::size_t lanes, std::size_t batches, int threads,
                    const std::function<void(Members)>& work);

// The same for members in lanes under a potential. A custom one gets long rows on one thread.
void for_each_group(std::size_t members, std::size_t lanes, const PotentialTable& potential,
                    int threads, const std::function<void(Members)>& work);

// For large systems. A group has a power of two of members: as many, up to `lanes`, as leaves each
// thread the same share.
void for_each_large_group(std::size_t members, std::size_t lanes, int threads,
                          const std::function<void(Members)>& work);

using BlockWork = void (*)(void* context, std::size_t first, std::size_t second);

// Visits each pair of blocks first ≤ second that holds an active one. Every block meets its
// partners in rising order, or falling with `reverse`, whatever the number of threads.
void for_each_block_pair(const PairPlan& plan, bool reverse, int threads, BlockWork work,
                         void* context);

} // namespace leastbias::detail
