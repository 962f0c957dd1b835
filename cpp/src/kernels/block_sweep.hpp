// The pair flows between two blocks of a large system, an anti-diagonal at a time.
#pragma once

#include <array>

#include "batch.hpp"
#include "pair_flow.hpp"

namespace leastbias::detail {
namespace {

// Along an anti-diagonal i rises as j falls. So the first vortices of the pairs are kept in rising
// order and the second ones in falling order, and both are read with plain loads.
class BlockSweep {
  public:
    BlockSweep(Batch& batch, std::size_t first_block, std::size_t second_block, double t)
        : batch_(batch), scale_(circulation_scale(t)),
          first_begin_(batch.model->block_edges[first_block]),
          first_size_(batch.model->block_edges[first_block + 1] - first_begin_),
          second_last_(batch.model->block_edges[second_block + 1] - 1),
          second_size_(second_last_ + 1 - batch.model->block_edges[second_block]) {
        for (std::size_t k = 0; k < first_size_; ++k) {
            fetch(first_, k, first_begin_ + k);
        }
        for (std::size_t k = 0; k < second_size_; ++k) {
            fetch(second_, k, second_last_ - k);
        }
        // The pipeline reads past the end of a diagonal, and must find finite numbers there.
        for (std::size_t row = 0; row < rows; ++row) {
            for (std::size_t k = 0; k < overhang; ++k) {
                first_[row * stride + first_size_ + k] = second_[row * stride + second_size_ + k] =
                    0;
            }
        }
    }

    template <class Law> void between_blocks(const Law& law, bool reverse) {
        const std::size_t diagonals = first_size_ + second_size_ - 1;
        for (std::size_t k = 0; k < diagonals; ++k) {
            const std::size_t sum = reverse ? diagonals - 1 - k : k;
            flow_diagonal(law, sum, sum < first_size_ ? sum + 1 : first_size_);
        }
        return_first();
        return_second();
    }

    // Vortex m is the second of its pairs before diagonal 2m and the first after it, so it changes
    // sides once.
    template <class Law> void within_block(const Law& law, bool reverse) {
        const std::size_t diagonals = 2 * first_size_ - 1;
        for (std::size_t k = 0; k < diagonals; ++k) {
            const std::size_t sum = reverse ? diagonals - 1 - k : k;
            if (sum % 2 == 0) {
                change_sides(sum / 2, reverse);
            }
            flow_diagonal(law, sum, (sum + 1) / 2);
        }
        if (reverse) {
            return_second();
        } else {
            return_first();
        }
    }

  private:
    static constexpr std::size_t rows = 4; // x, y, z, Γ
    static constexpr std::size_t overhang = 2 * lanes;
    static constexpr std::size_t stride = max_block_size + overhang;
    using Side = std::array<double, rows * stride>;

    struct Link {
        double* lower;
        double* upper;

        static Vec3 read(const double* at) {
            return {load(at), load(at + stride), load(at + 2 * stride)};
        }
        static void write(double* at, const Vec3& x) {
            store(at, x.x);
            store(at + stride, x.y);
            store(at + 2 * stride, x.z);
        }
        [[nodiscard]] Vec3 first() const { return read(lower); }
        [[nodiscard]] Vec3 second() const { return read(upper); }
        [[nodiscard]] Vec first_circulation() const { return load(lower + 3 * stride); }
        [[nodiscard]] Vec second_circulation() const { return load(upper + 3 * stride); }
        void put_first(const Vec3& to) const { write(lower, to); }
        void put_second(const Vec3& to) const { write(upper, to); }
        [[nodiscard]] Link next() const { return {lower + lanes, upper + lanes}; }
    };

    // The pairs (i, sum − i) with i below `end`, counted within their blocks.
    template <class Law>
    LEASTBIAS_INLINE void flow_diagonal(const Law& law, std::size_t sum, std::size_t end) {
        constexpr int terms = 3; // among many weak vortices nearly every angle is tiny
        const std::size_t begin = sum < second_size_ ? 0 : sum - second_size_ + 1;
        std::size_t count = end - begin;
        if (count == 0) {
            return;
        }
        Link link{&first_[begin], &second_[second_size_ - 1 + begin - sum]};
        Pipeline<terms, Law> pipeline(law, link, link.next());
        for (; count > lanes; count -= lanes, link = link.next()) {
            pipeline.step(link, link.next(), link.next().next());
        }
        const auto real = [&](Vec value) { return select(first_lanes(count), value, Vec{}); };
        const Aim& last = pipeline.pending();
        move(link, {real(last.u), real(last.v), real(last.a), real(last.b)});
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
        side[3 * stride + k] = scale_ * batch_.model->circulation[site];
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
};

} // namespace
} // namespace leastbias::detail
