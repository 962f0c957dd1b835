// What the two layouts share: the state of the members that one set of vectors holds.
#pragma once

#include <vector>

#include "kernels/simd/simd.hpp"
#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

// A layout adds: `width` (members in a batch), put and get (of one member's positions), total (a
// sum over slots made a sum over sites), site_numbers, energy, energy_and_gradient and Sweep.
struct Batch {
    LEASTBIAS_NOINLINE Batch(const PairPlan& system, std::size_t slots, std::size_t moving_slots)
        : plan(&system), active_slots(moving_slots), x(slots, Vec3{Vec{}, Vec{}, splat(1)}),
          gradient(slots), circulation(slots) {}

    const PairPlan* plan;
    std::size_t active_slots; // the later ones hold only tracers
    std::vector<Vec3> x;
    std::vector<Vec3> gradient; // of H; only its tangent part means anything
    std::vector<Cell> circulation;
    Members members{}; // rows of the caller's arrays
    Bits numbers{};    // the members' numbers, which key their noise
};

template <class Layout> LEASTBIAS_INLINE Vec3 momentum(const Layout& batch) {
    Vec3 sum{};
    Vec3 other{}; // two chains of additions wait half as long
    std::size_t slot = 0;
    for (; slot + 2 <= batch.active_slots; slot += 2) {
        sum = madd(batch.circulation[slot].value, batch.x[slot], sum);
        other = madd(batch.circulation[slot + 1].value, batch.x[slot + 1], other);
    }
    sum =
        sum + (slot < batch.active_slots ? madd(batch.circulation[slot].value, batch.x[slot], other)
                                         : other);
    return {Layout::total(sum.x), Layout::total(sum.y), Layout::total(sum.z)};
}

// The row that a lane holds. Spare lanes repeat the last member, so they stay finite.
inline std::size_t member_in_lane(const Batch& batch, std::size_t lane) {
    const std::size_t member = batch.members.begin + lane;
    return member < batch.members.end ? member : batch.members.end - 1;
}

// One number for each member, from every `stride`-th entry of an array.
inline Vec gather(const Batch& batch, const double* values, std::size_t stride = 1) {
    Vec result{};
    for (std::size_t lane = 0; lane < lanes; ++lane) {
        result[lane] = values[stride * member_in_lane(batch, lane)];
    }
    return result;
}

template <class Layout>
LEASTBIAS_NOINLINE void load_members(Layout& batch, const double* positions, std::size_t begin,
                                     std::size_t end, std::uint64_t first_member) {
    batch.members = {begin, begin + Layout::width < end ? begin + Layout::width : end};
    for (std::size_t lane = 0; lane < lanes; ++lane) {
        const std::size_t member = member_in_lane(batch, lane);
        batch.numbers[lane] = first_member + member;
        if (lane < Layout::width) {
            batch.put(lane, positions + 3 * batch.plan->size() * member);
        }
    }
}

template <class Layout>
std::vector<Layout> load_group(const PairPlan& plan, const double* positions, Members members,
                               std::uint64_t first_member) {
    std::vector<Layout> group;
    for (std::size_t begin = members.begin; begin < members.end; begin += Layout::width) {
        load_members(group.emplace_back(plan), positions, begin, members.end, first_member);
    }
    return group;
}

// Calls visit(lane, member) for each member of the batch.
template <class Visit> void for_each_member(const Batch& batch, Visit visit) {
    for (std::size_t member = batch.members.begin; member < batch.members.end; ++member) {
        visit(member - batch.members.begin, member);
    }
}

} // namespace
} // namespace leastbias::detail
