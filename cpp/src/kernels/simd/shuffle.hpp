// Moves numbers between the lanes of vectors.
#pragma once

#include <array>
#include <utility>

#include "kernels/simd/simd.hpp"

namespace leastbias::detail {
namespace {

// Lane k of the result is lane from(k) of the two vectors laid end to end.
template <class Choice, std::size_t... Lane>
LEASTBIAS_INLINE Vec shuffled(Vec one, Vec other, Choice from,
                              std::index_sequence<Lane...> /*lanes*/) {
#ifdef __clang__
    return __builtin_shufflevector(one, other, from(Lane)...);
#else
    return __builtin_shuffle(one, other, Bits{from(Lane)...});
#endif
}

template <class Choice> LEASTBIAS_INLINE Vec shuffled(Vec one, Vec other, Choice from) {
    return shuffled(one, other, from, std::make_index_sequence<lanes>{});
}

LEASTBIAS_INLINE Vec reversed(Vec value) {
    return shuffled(value, value, [](std::size_t lane) { return lanes - 1 - lane; });
}

// Transposes a matrix that lies row after row in vectors, of which get(k) reads the kth and
// put(k, value) takes that of the result. One of its two sizes must be `lanes`.
template <std::size_t Rows, std::size_t Columns, class Get, class Put>
LEASTBIAS_INLINE void transpose(Get get, Put put) {
    constexpr std::size_t count = Rows * Columns / lanes;
    constexpr std::size_t half = count / 2;
    std::array<Cell, count> now;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < count; ++k) {
        now[k].value = get(k);
    }
    // Each round is a perfect shuffle of all the numbers, or the inverse of one.
#pragma GCC unroll 3
    for (std::size_t done = 1; done < count; done *= 2) {
        std::array<Cell, count> next;
#pragma GCC unroll 4
        for (std::size_t k = 0; k < half; ++k) {
            if constexpr (Columns == lanes) {
                const Vec one = now[k].value;
                const Vec other = now[half + k].value;
                next[2 * k].value = shuffled(
                    one, other, [](std::size_t lane) { return lane / 2 + lane % 2 * lanes; });
                next[2 * k + 1].value = shuffled(one, other, [](std::size_t lane) {
                    return (lanes + lane) / 2 + lane % 2 * lanes;
                });
            } else {
                const Vec one = now[2 * k].value;
                const Vec other = now[2 * k + 1].value;
                next[k].value = shuffled(one, other, [](std::size_t lane) { return 2 * lane; });
                next[half + k].value =
                    shuffled(one, other, [](std::size_t lane) { return 2 * lane + 1; });
            }
        }
#pragma GCC unroll 8
        for (std::size_t k = 0; k < count; ++k) {
            now[k].value = next[k].value;
        }
    }
#pragma GCC unroll 8
    for (std::size_t k = 0; k < count; ++k) {
        put(k, now[k].value);
    }
}

} // namespace
} // namespace leastbias::detail
