#include "runtime/parallel.hpp"

#include <algorithm>
#include <exception>
#include <vector>

#include "leastbias/cpu.hpp"
#include "runtime/team_leader.hpp"

namespace leastbias {

bool has_openmp() {
#ifdef _OPENMP
    return true;
#else
    return false;
#endif
}

namespace detail {
namespace {

std::size_t divide_up(std::size_t a, std::size_t b) { return (a + b - 1) / b; }

template <class Visit> void in_block_order(const PairPlan& plan, bool reverse, Visit visit) {
    const std::size_t blocks = plan.block_edges.size() - 1;
    const std::size_t diagonals = blocks + plan.active_blocks - 1;
    for (std::size_t k = 0; k < diagonals; ++k) {
        const std::size_t sum = reverse ? diagonals - 1 - k : k;
        for (std::size_t first = sum < blocks ? 0 : sum - blocks + 1;
             first < plan.active_blocks && 2 * first <= sum; ++first) {
            visit(first, sum - first);
        }
    }
}

} // namespace

int useful_threads(const PairPlan& plan, std::size_t sweeps_of_members, int threads) {
    constexpr std::size_t fewest_pairs = 200'000;
    return sweeps_of_members * plan.size() * plan.active < fewest_pairs ? std::min(threads, 1)
                                                                        : threads;
}

void for_each_group(std::size_t members, std::size_t lanes, std::size_t batches, int threads,
                    const std::function<void(Members)>& work) {
    require(threads >= 1, "threads must be at least 1");
    const std::size_t total = divide_up(members, lanes);
    const auto workers = static_cast<std::size_t>(threads);
    const std::size_t groups = std::min(total, divide_up(total, batches * workers) * workers);
    const auto run = [&](std::size_t group) {
        work({lanes * (total * group / groups),
              std::min(members, lanes * (total * (group + 1) / groups))});
    };
    if (std::min(workers, groups) <= 1) {
        for (std::size_t group = 0; group < groups; ++group) {
            run(group);
        }
        return;
    }
    std::exception_ptr failure;
    lead_team([&] {
#pragma omp parallel for schedule(dynamic) num_threads(static_cast<int>(std::min(workers, groups)))
        for (std::size_t group = 0; group < groups; ++group) {
            try {
                run(group);
            } catch (...) {
#pragma omp critical(leastbias_failure)
                failure = std::current_exception();
            }
        }
    });
    if (failure) {
        std::rethrow_exception(failure);
    }
}

void for_each_group(std::size_t members, std::size_t lanes, const PotentialTable& potential,
                    int threads, const std::function<void(Members)>& work) {
    constexpr std::size_t batches_per_custom_call = 256;
    if (potential.has_custom) {
        for_each_group(members, lanes, batches_per_custom_call, 1, work);
    } else {
        for_each_group(members, lanes, batches_in_step, threads, work);
    }
}

void for_each_large_group(std::size_t members, std::size_t lanes, int threads,
                          const std::function<void(Members)>& work) {
    require(threads >= 1, "threads must be at least 1");
    std::size_t done = 0;
    for (std::size_t width = lanes; width > 0; width /= 2) {
        const std::size_t round = width == 1 ? 1 : width * static_cast<std::size_t>(threads);
        const std::size_t count = (members - done) / round * round;
        for_each_group(count, width, 1, threads,
                       [&](Members group) { work({done + group.begin, done + group.end}); });
        done += count;
    }
}

void for_each_block_pair(const PairPlan& plan, bool reverse, int threads, BlockWork work,
                         void* context) {
    if (threads == 1) {
        in_block_order(plan, reverse,
                       [&](auto first, auto second) { work(context, first, second); });
        return;
    }
    lead_team([&] {
        [[maybe_unused]] const std::size_t* token = plan.block_edges.data();
        // Not `single`: GNU OpenMP can leak the table of dependences when another thread makes it.
#pragma omp parallel num_threads(threads)
#pragma omp master
        in_block_order(plan, reverse, [=](std::size_t first, std::size_t second) {
            // The task outlives this closure, so it takes copies.
            const BlockWork task = work;
            void* const data = context;
#pragma omp task depend(inout : token[first], token[second]) firstprivate(task, data, first, second)
            task(data, first, second);
        });
    });
}

} // namespace detail
} // namespace leastbias
