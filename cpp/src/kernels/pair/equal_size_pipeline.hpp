// Runs equal-size flows three at a time, with their operations interleaved as a schedule says.
//
// A Cursor walks along `links` pairs, none of which shares a vortex with the two before it.
// pair<Stage>() is the one that entered so many calls of advance() ago. If the Cursor is `ragged`,
// only `filled` lanes of its last link hold pairs.
#pragma once

#include <array>
#include <utility>

#include "kernels/pair/equal_size_flow.hpp"
#include "kernels/pair/equal_size_schedules.hpp"

namespace leastbias::detail {
namespace {

template <bool Like, class Cursor> class EqualSizePipeline {
  public:
    // The Cursor's members come one by one. Copied through memory, they would stall the processor
    // until the last run had drained.
    template <class... Members> LEASTBIAS_NOINLINE static void run(Members... members) {
        EqualSizePipeline pipeline{members...};
        const std::size_t links = pipeline.cursor_.links;
        if (links == 1) {
            pipeline.step<last, none, none>();
            pipeline.step<none, last, none>();
        } else {
            pipeline.step<inner, none, none>();
            if (links == 2) {
                pipeline.step<last, inner, none>();
            } else {
                pipeline.step<inner, inner, none>();
                for (std::size_t k = links; k > 3; --k) {
                    pipeline.step<inner, inner, inner>();
                }
                pipeline.step<last, inner, inner>();
            }
            pipeline.step<none, last, inner>();
        }
        pipeline.step<none, none, last>();
    }

  private:
    // What a stage holds.
    enum Link : std::uint8_t { none, inner, last };

    template <class... Members>
    LEASTBIAS_INLINE explicit EqualSizePipeline(Members... members) : cursor_{members...} {}

    static constexpr const auto& slots = Cursor::template Schedule<Like>::slots;

    template <Link... Stages> LEASTBIAS_INLINE void step() {
        perform_all<Stages...>(std::make_index_sequence<slots.size()>{});
        oldest_ = middle_;
        middle_ = newest_;
        cursor_.advance();
    }

    template <Link... Stages, std::size_t... K>
    LEASTBIAS_INLINE void perform_all(std::index_sequence<K...> /*slots*/) {
        constexpr std::array links{Stages...};
        (perform_slot<K, links[slots[K].stage]>(), ...);
    }

    template <std::size_t K, Link Occupant> LEASTBIAS_INLINE void perform_slot() {
        constexpr Slot slot = slots[K];
        if constexpr (Occupant != none) {
            perform<slot.op, slot.index, Like, Occupant == last && Cursor::ragged>(
                one_of<slot.stage>(newest_, middle_, oldest_), cursor_.template pair<slot.stage>(),
                cursor_.filled);
        }
    }

    Cursor cursor_;
    Progress newest_{};
    Progress middle_{};
    Progress oldest_{};
};

template <class Cursor, class... Members>
LEASTBIAS_INLINE void flow_equal_size(bool like, Members... members) {
    like ? EqualSizePipeline<true, Cursor>::run(members...)
         : EqualSizePipeline<false, Cursor>::run(members...);
}

} // namespace
} // namespace leastbias::detail
