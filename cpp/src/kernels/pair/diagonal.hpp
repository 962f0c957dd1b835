// The flows of one anti-diagonal of a large system, which share no vortex.
//
// A Diagonal has `links` of them, and link(k). Its Points are the positions' part of a link, and
// lie `first_step` and `second_step` apart. `parity` tells apart the two signs that the second
// circulation of its first link may have, and it `alternates` if that sign changes with each link.
// If it is `ragged`, only `filled` lanes of its last link hold pairs.
#pragma once

#include <utility>

#include "kernels/pair/equal_size_pipeline.hpp"

namespace leastbias::detail {
namespace {

template <class Diagonal, class Law>
LEASTBIAS_NOINLINE void flow_general(const Diagonal& given, const Law law) {
    const Diagonal diagonal = given;
    constexpr int terms = terms_in_large_system;
    const std::size_t count = diagonal.links;
    const auto last = diagonal.link(count - 1);
    const auto finish = [&](const Aim& aim) __attribute__((always_inline)) {
        if constexpr (Diagonal::ragged) {
            move_only(first_lanes(diagonal.filled), last, aim);
        } else {
            move(last, aim);
        }
    };
    if (count == 1) {
        finish(aim<terms>(last, couple(last, law)));
        return;
    }
    Pipeline<terms, Law> pipeline(law, diagonal.link(0), diagonal.link(1));
    for (std::size_t k = 0; k + 2 < count; ++k) {
        pipeline.step(diagonal.link(k), diagonal.link(k + 1), diagonal.link(k + 2));
    }
    finish(pipeline.drain(diagonal.link(count - 2), last));
}

template <class Diagonal> struct DiagonalCursor {
    using Points = typename Diagonal::Points;
    using Constants = EqualSizeConstants<terms_in_large_system>;
    using Pair = EqualSizePair<terms_in_large_system, Points>;
    template <bool Like> using Schedule = typename Diagonal::template Schedule<Like>;
    static constexpr bool ragged = Diagonal::ragged;

    decltype(Points::one) one;
    decltype(Points::other) other;
    std::size_t links;
    std::size_t filled;
    const Constants* newest;
    const Constants* before;
    std::ptrdiff_t entered = 0;
    // Any store might change the original, so it would be loaded again for every link. Loads are
    // the bottleneck where they straddle cache lines.
    Constants held = newest->copy();

    template <int Stage> [[nodiscard]] LEASTBIAS_INLINE Pair pair() const {
        const std::ptrdiff_t k = entered - Stage;
        const Points points{one + k * Diagonal::first_step, other + k * Diagonal::second_step};
        if constexpr (Diagonal::alternates) {
            return {points, Stage == 1 ? before : newest};
        } else {
            return {points, has_spare_registers ? &held : newest};
        }
    }

    LEASTBIAS_INLINE void advance() {
        ++entered;
        if constexpr (Diagonal::alternates) {
            std::swap(newest, before);
        }
    }
};

// Takes each anti-diagonal between two blocks by the flow that suits it. The choice rests on the
// circulations alone, so a pair gets the same bits whatever fills the other lanes.
class DiagonalFlows {
  public:
    // The scaled circulations of a second vortex of parity 0, and of parity 1.
    DiagonalFlows(const PairPlan& plan, bool equal_size, Vec even, Vec odd)
        : plan_(plan), equal_size_(equal_size) {
        if (equal_size) {
            const double like = nearest_equal_size<terms_in_large_system>(even[0], true);
            const double unlike = nearest_equal_size<terms_in_large_system>(even[0], false);
            like_ = {{{even, true, like}, {odd, true, like}}};
            unlike_ = {{{even, false, unlike}, {odd, false, unlike}}};
        }
    }

    // The pairs whose first sites run from `begin` to `end`. part(begin, end) gives a Diagonal.
    template <class Part>
    LEASTBIAS_INLINE void operator()(std::size_t begin, std::size_t end, Part part) const {
        const std::size_t head = plan_.irregular_head;
        const std::size_t regular = head > begin ? head : begin;
        const std::size_t middle = equal_size_ && regular < end ? regular : end;
        if (begin < middle) {
            with_law(plan_, [&](const auto& law) { flow_general(part(begin, middle), law); });
        }
        if (middle < end) {
            flow_regular(part(middle, end));
        }
    }

  private:
    template <class Diagonal> LEASTBIAS_INLINE void flow_regular(const Diagonal& diagonal) const {
        const auto link = diagonal.link(0);
        // Compared as integers, they need not queue behind the last diagonal's arithmetic.
        const bool like = bit_cast<Bits>(link.first_circulation())[0] ==
                          bit_cast<Bits>(link.second_circulation())[0];
        const auto& constants = like ? like_ : unlike_;
        flow_equal_size<DiagonalCursor<Diagonal>>(like, link.one, link.other, diagonal.links,
                                                  diagonal.filled, &constants[diagonal.parity],
                                                  &constants[1 - diagonal.parity]);
    }

    std::array<EqualSizeConstants<terms_in_large_system>, 2> like_;
    std::array<EqualSizeConstants<terms_in_large_system>, 2> unlike_;
    const PairPlan& plan_;
    bool equal_size_;
};

} // namespace
} // namespace leastbias::detail
