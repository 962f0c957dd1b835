// The pair flows between two blocks of a large system, an anti-diagonal at a time.
#pragma once

#include <array>

#include "kernels/layout/batch.hpp"
#include "kernels/pair/diagonal.hpp"
#include "runtime/parallel.hpp"

namespace leastbias::detail {
namespace {

// Along an anti-diagonal i rises as j falls. So the first vortices of the pairs are kept in rising
// order and the second ones in falling order, and both are read with plain loads.
class BlockSweep {
  public:
    static void sweep(Batch& batch, double t, bool reverse, int threads) {
        struct Context {
            Batch& batch;
            double t;
            bool reverse;
        } context{batch, t, reverse};
        const BlockWork work = [](void* data, std::size_t first, std::size_t second) {
            const Context& given = *static_cast<Context*>(data);
            BlockSweep blocks(given.batch, first, second, given.t);
            first == second ? blocks.within_block(given.reverse)
                            : blocks.between_blocks(given.reverse);
        };
        for_each_block_pair(*batch.plan, reverse, threads, work, &context);
    }

  private:
    BlockSweep(Batch& batch, std::size_t first_block, std::size_t second_block, double t)
        : batch_(batch), scale_(circulation_scale(t)),
          first_begin_(batch.plan->block_edges[first_block]),
          first_size_(batch.plan->block_edges[first_block + 1] - first_begin_),
          second_last_(batch.plan->block_edges[second_block + 1] - 1),
          second_size_(second_last_ + 1 - batch.plan->block_edges[second_block]),
          equal_size_(batch.plan->equal_size_blocks(first_block, second_block)) {
        for (std::size_t k = 0; k < first_size_; ++k) {
            fetch(first_, k, first_begin_ + k);
        }
        for (std::size_t k = 0; k < second_size_; ++k) {
            fetch(second_, k, second_last_ - k);
        }
        // The last vector of a diagonal may reach past the end, and must find finite numbers there.
        for (std::size_t row = 0; row < rows; ++row) {
            for (std::size_t k = 0; k < overhang; ++k) {
                first_[row * stride + first_size_ + k] = second_[row * stride + second_size_ + k] =
                    0;
            }
        }
    }

    void between_blocks(bool reverse) {
        const DiagonalFlows flows = plan();
        const std::size_t diagonals = first_size_ + second_size_ - 1;
        for (std::size_t k = 0; k < diagonals; ++k) {
            const std::size_t sum = reverse ? diagonals - 1 - k : k;
            flow_diagonal(flows, sum, sum < first_size_ ? sum + 1 : first_size_);
        }
        return_first();
        return_second();
    }

    // Vortex m is the second of its pairs before diagonal 2m and the first after it, so it changes
    // sides once.
    void within_block(bool reverse) {
        const DiagonalFlows flows = plan();
        const std::size_t diagonals = 2 * first_size_ - 1;
        for (std::size_t k = 0; k < diagonals; ++k) {
            const std::size_t sum = reverse ? diagonals - 1 - k : k;
            if (sum % 2 == 0) {
                change_sides(sum / 2, reverse);
            }
            flow_diagonal(flows, sum, (sum + 1) / 2);
        }
        if (reverse) {
            return_second();
        } else {
            return_first();
        }
    }

    static constexpr std::size_t rows = 4; // x, y, z, Γ
    static constexpr std::size_t overhang = lanes;
    static constexpr std::size_t stride = max_block_size + overhang;
    using Side = std::array<double, rows * stride>;

    struct Link {
        double* one;
        double* other;

        static LEASTBIAS_INLINE Vec3 read(const double* at) {
            return {load(at), load(at + stride), load(at + 2 * stride)};
        }
        [[nodiscard]] LEASTBIAS_INLINE Vec3 first() const { return read(one); }
        [[nodiscard]] LEASTBIAS_INLINE Vec3 second() const { return read(other); }
        [[nodiscard]] LEASTBIAS_INLINE Vec first_circulation() const {
            return load(one + 3 * stride);
        }
        [[nodiscard]] LEASTBIAS_INLINE Vec second_circulation() const {
            return load(other + 3 * stride);
        }
        template <int Axis> LEASTBIAS_INLINE void put_first(Vec to) const {
            store(one + Axis * stride, to);
        }
        template <int Axis> LEASTBIAS_INLINE void put_second(Vec to) const {
            store(other + Axis * stride, to);
        }
    };

    struct Diagonal {
        template <bool Like> using Schedule = PairLanesSchedule<Like>;
        using Points = Link;
        static constexpr std::ptrdiff_t first_step = lanes;
        static constexpr std::ptrdiff_t second_step = lanes;
        static constexpr bool ragged = true;
        static constexpr bool alternates = false;

        Link start;
        std::size_t links;
        std::size_t filled;
        std::size_t parity;

        [[nodiscard]] Link link(std::size_t k) const {
            return {start.one + k * lanes, start.other + k * lanes};
        }
    };

    [[nodiscard]] DiagonalFlows plan() const {
        const double* scaled = &second_[3 * stride];
        return {*batch_.plan, equal_size_, load(scaled), load(scaled + 1)};
    }

    // The pairs (i, sum − i) with i below `end`, counted within their blocks.
    LEASTBIAS_INLINE void flow_diagonal(const DiagonalFlows& flows, std::size_t sum,
                                        std::size_t end) {
        const std::size_t begin = sum < second_size_ ? 0 : sum - second_size_ + 1;
        flows(first_begin_ + begin, first_begin_ + end,
              [&](std::size_t from, std::size_t to) __attribute__((always_inline)) {
                  const std::size_t whole = (to - from - 1) / lanes;
                  const std::size_t own = from - first_begin_;
                  const std::size_t partner = second_size_ - 1 + own - sum;
                  return Diagonal{{&first_[own], &second_[partner]},
                                  whole + 1,
                                  to - from - whole * lanes,
                                  partner % 2};
              });
    }

    void change_sides(std::size_t vortex, bool reverse) {
        for (std::size_t row = 0; row < 3; ++row) {
            double& lower = first_[row * stride + vortex];
            double& upper = second_[row * stride + second_size_ - 1 - vortex];
            if (reverse) {
                upper = lower;
            } else {
                lower = upper;
            }
        }
    }

    // Blocks may share a slot while other threads work on them, so sites are copied lane by lane.
    [[nodiscard]] double* coordinates(std::size_t site) const {
        return reinterpret_cast<double*>(&batch_.x[site / lanes]) + site % lanes;
    }

    void fetch(Side& side, std::size_t k, std::size_t site) const {
        for (std::size_t row = 0; row < 3; ++row) {
            side[row * stride + k] = coordinates(site)[row * lanes];
        }
        side[3 * stride + k] = scale_ * batch_.plan->circulation[site];
    }

    void give_back(const Side& side, std::size_t k, std::size_t site) {
        for (std::size_t row = 0; row < 3; ++row) {
            coordinates(site)[row * lanes] = side[row * stride + k];
        }
    }

    void return_first() {
        for (std::size_t k = 0; k < first_size_; ++k) {
            give_back(first_, k, first_begin_ + k);
        }
    }

    void return_second() {
        for (std::size_t k = 0; k < second_size_; ++k) {
            give_back(second_, k, second_last_ - k);
        }
    }

    alignas(64) Side first_;
    alignas(64) Side second_;
    Batch& batch_;
    double scale_;
    std::size_t first_begin_;
    std::size_t first_size_;
    std::size_t second_last_;
    std::size_t second_size_;
    bool equal_size_;
};

} // namespace
} // namespace leastbias::detail
