// The one source that is compiled for each instruction set.
#include "runtime/dispatch.hpp"

#include "kernels/layout/member_lanes.hpp"
#include "kernels/layout/vortex_lanes.hpp"
#include "kernels/paths/follower.hpp"
#include "kernels/stepper.hpp"
#include "kernels/thermostat/field_table.hpp"
#include "kernels/walker.hpp"

namespace leastbias::detail {
namespace {

void advance(const AdvanceJob& job, Members members) {
    if (job.plan.large) {
        Stepper<VortexLanes>(job, members).run();
    } else {
        Stepper<MemberLanes>(job, members).run();
    }
}

void walk(const WalkJob& job, Members members) { Walker(job, members).run(); }

template <class Layout>
void energy_in(const PairPlan& plan, const double* positions, Members members, double* result) {
    Layout batch(plan);
    for (std::size_t begin = members.begin; begin < members.end; begin += Layout::width) {
        load_members(batch, positions, begin, members.end, 0);
        const Vec values = batch.energy();
        for_each_member(
            batch, [&](std::size_t lane, std::size_t member) { result[member] = values[lane]; });
    }
}

void energy(const PairPlan& plan, const double* positions, Members members, double* result) {
    (plan.large ? energy_in<VortexLanes> : energy_in<MemberLanes>)(plan, positions, members,
                                                                   result);
}

void gradient(const PairPlan& plan, const double* positions, double* result) {
    VortexLanes batch(plan);
    batch.put(0, positions);
    batch.find_gradient();
    for (std::size_t site = 0; site < plan.size(); ++site) {
        read_lane(batch.gradient[site / lanes], site % lanes, result + 3 * site);
    }
}

void draw_xi(std::uint64_t seed, std::size_t fields, Members members, double* xi) {
    const Noise noise{Philox(seed), 0};
    std::vector<Cell> normals(fields + 3);
    for (std::size_t first = members.begin; first < members.end; first += lanes) {
        noise.fill_normal(Purpose::initial_xi, count_from(first), fields, normals.data());
        for (std::size_t lane = 0; lane < lanes && first + lane < members.end; ++lane) {
            for (std::size_t k = 0; k < fields; ++k) {
                xi[(first + lane) * fields + k] = normals[k].value[lane];
            }
        }
    }
}

void draw_stream(std::uint64_t seed, std::uint64_t step, std::uint64_t first, std::size_t count,
                 double* normals) {
    const Noise noise{Philox(seed), step};
    // A counter gives four consecutive numbers.
    const std::uint64_t end = first + count;
    for (std::uint64_t begin = first / 4 * 4; begin < end; begin += 4 * lanes) {
        const Bits counters = count_from(begin / 4);
        const Four n = noise.normal(Purpose::stream, counters, counters >> 32U);
        std::array<double, 4 * lanes> block{};
        for (std::size_t lane = 0; lane < lanes; ++lane) {
            block[4 * lane] = n.a[lane];
            block[4 * lane + 1] = n.b[lane];
            block[4 * lane + 2] = n.c[lane];
            block[4 * lane + 3] = n.d[lane];
        }
        const std::uint64_t stop = end < begin + block.size() ? end : begin + block.size();
        for (std::uint64_t k = begin < first ? first : begin; k < stop; ++k) {
            normals[k - first] = block[k - begin];
        }
    }
}

double multiply_add_burst(std::size_t rounds) {
    constexpr std::size_t chains = 12; // more than latency × ports on current cores
    volatile double opaque = 0.5;      // keeps the compiler from folding the work away
    const Vec factor = splat(opaque);
    std::array<Cell, chains> sums{};
    for (Cell& sum : sums) {
        sum.value = splat(opaque);
    }
    for (std::size_t round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
        for (Cell& sum : sums) {
            sum.value = madd(sum.value, factor, factor);
        }
    }
    for (const Cell& sum : sums) {
        opaque = VortexLanes::total(sum.value)[0];
    }
    return static_cast<double>(rounds * chains * lanes);
}

const Kernels& own_kernels() {
    static constexpr Kernels table{LEASTBIAS_ISA_NAME,
                                   lanes,
                                   advance,
                                   walk,
                                   follow,
                                   energy,
                                   gradient,
                                   draw_xi,
                                   draw_stream,
                                   multiply_add_burst,
                                   field_descriptions.data(),
                                   field_descriptions.size()};
    return table;
}

} // namespace

const Kernels& LEASTBIAS_ISA_KERNELS() { return own_kernels(); }

} // namespace leastbias::detail
