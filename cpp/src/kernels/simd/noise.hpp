// Counter-based noise: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
#pragma once

#include <array>

#include "kernels/simd/elementary.hpp"

namespace leastbias::detail {
namespace {

enum class Purpose : std::uint8_t { initial_xi, xi, langevin, acceptance, move, partner, stream };

// Four 32-bit words, each in the low half of a lane.
struct Words {
    Bits a;
    Bits b;
    Bits c;
    Bits d;
};

class Philox {
  public:
    LEASTBIAS_NOINLINE explicit Philox(std::uint64_t key) {
        for (std::size_t round = 0; round < keys_.size(); ++round) {
            keys_[round] = {Bits{} + (key + round * 0x9E3779B9U),
                            Bits{} + ((key >> 32U) + round * 0xBB67AE85U)};
        }
    }

    LEASTBIAS_INLINE Words operator()(Words w) const {
        // The high halves of the lanes collect junk, which the products ignore.
#pragma GCC unroll 10
        for (const Key& key : keys_) {
            const Bits p = low_product(w.a, Bits{} + 0xD2511F53U);
            const Bits q = low_product(w.c, Bits{} + 0xCD9E8D57U);
            w = {(q >> 32U) ^ (w.b ^ key.first), q, (p >> 32U) ^ (w.d ^ key.second), p};
        }
        constexpr std::uint64_t low = 0xFFFFFFFFU;
        return {w.a & low, w.b & low, w.c & low, w.d & low};
    }

  private:
    struct Key {
        Bits first;
        Bits second;
    };
    std::array<Key, 10> keys_;
};

struct Four {
    Vec a;
    Vec b;
    Vec c;
    Vec d;
};

// The noise of one step or sweep. An `index` tells apart the draws within it.
struct Noise {
    Philox philox;      // keyed by the seed
    std::uint64_t step; // below 2⁵⁶

    // In the open interval (0, 1).
    [[nodiscard]] LEASTBIAS_INLINE Four uniform(Purpose purpose, Bits member, Bits index) const {
        const std::uint64_t high = (step >> 32U) | (static_cast<std::uint64_t>(purpose) << 24U);
        const Words w = philox({Bits{} + step, Bits{} + high, member, index});
        const auto scaled = [](Bits word) { return (to_double(word) + 0.5) * 0x1p-32; };
        return {scaled(w.a), scaled(w.b), scaled(w.c), scaled(w.d)};
    }

    // By Box and Muller's transform.
    [[nodiscard]] LEASTBIAS_INLINE Four normal(Purpose purpose, Bits member, Bits index) const {
        const Four u = uniform(purpose, member, index);
        const Vec log_a = unchecked_log(u.a);
        const Vec log_c = unchecked_log(u.c);
        const Vec first = sqrt(-2.0 * log_a);
        const Vec second = sqrt(-2.0 * log_c);
        const Circle p = circle((u.b - 0.5) * (2 * pi));
        const Circle q = circle((u.d - 0.5) * (2 * pi));
        return {first * p.cos, first * p.sin, second * q.cos, second * q.sin};
    }

    LEASTBIAS_NOINLINE void fill_normal(Purpose purpose, Bits member, std::size_t count,
                                        Cell* cells) const {
        if (count == 1) {
            fill<1>(purpose, member, 0, cells);
        } else if (count == 6) {
            fill<6>(purpose, member, 0, cells);
        } else { // up to three cells past `count`
            for (std::size_t k = 0; k < count; k += 4) {
                fill<4>(purpose, member, k / 4, cells + k);
            }
        }
    }

  private:
    // A fixed count lets the compiler drop unused deviates and overlap the others' long chains.
    template <std::size_t Count>
    LEASTBIAS_INLINE void fill(Purpose purpose, Bits member, std::size_t index, Cell* cells) const {
        const Four n = normal(purpose, member, Bits{} + index);
        if constexpr (Count > 4) {
            fill<Count - 4>(purpose, member, index + 1, cells + 4);
        }
        cells[0].value = n.a;
        if constexpr (Count > 1) {
            cells[1].value = n.b;
        }
        if constexpr (Count > 2) {
            cells[2].value = n.c;
            cells[3].value = n.d;
        }
    }
};

} // namespace
} // namespace leastbias::detail
