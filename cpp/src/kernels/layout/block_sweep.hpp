// The pair flows between two blocks of a large system, an anti-diagonal at a time.
#pragma once

#include <array>
#include <type_traits>
#include <vector>

#include "kernels/layout/batch.hpp"
#include "kernels/pair/diagonal.hpp"
#include "kernels/simd/shuffle.hpp"
#include "runtime/parallel.hpp"

namespace leastbias::detail {
namespace {

// Along an anti-diagonal i rises as j falls. So the first vortices of the pairs are kept in rising
// order and the second ones in falling order, and both are read with plain loads. Up to half as
// many members as there are lanes lie side by side at each site, which lengthens the diagonals.
class BlockSweep {
  public:
    // The number of members must be a power of two.
    template <class Layout>
    static void sweep(std::vector<Layout>& members, double t, bool reverse, int threads) {
        Context context{*members[0].plan, {}, members.size(), t, reverse};
        for (std::size_t member = 0; member < members.size(); ++member) {
            context.positions[member] = members[member].x.data();
        }
        const BlockWork work = [](void* data, std::size_t first, std::size_t second) {
            const Context& given = *static_cast<Context*>(data);
            BlockSweep blocks(given, first, second);
            first == second ? blocks.within_block(given.reverse)
                            : blocks.between_blocks(given.reverse);
        };
        for_each_block_pair(context.plan, reverse, threads, work, &context);
    }

  private:
    static constexpr std::size_t most_members = lanes / 2;

    struct Context {
        const PairPlan& plan;
        std::array<Vec3*, most_members> positions;
        std::size_t members;
        double t;
        bool reverse;
    };

    BlockSweep(const Context& given, std::size_t first_block, std::size_t second_block)
        : plan_(given.plan), positions_(given.positions), members_(given.members),
          scale_(circulation_scale(given.t)), first_begin_(plan_.block_edges[first_block]),
          first_size_(plan_.block_edges[first_block + 1] - first_begin_),
          second_last_(plan_.block_edges[second_block + 1] - 1),
          second_size_(second_last_ + 1 - plan_.block_edges[second_block]),
          equal_size_(plan_.equal_size_blocks(first_block, second_block)) {
        fetch<false>();
        fetch<true>();
        // The last vector of a diagonal may reach past the end, and must find finite numbers there.
        for (std::size_t row = 0; row < rows; ++row) {
            for (std::size_t k = 0; k < overhang; ++k) {
                first_[place(row, first_size_) + k] = second_[place(row, second_size_) + k] = 0;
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
        give_back<false>();
        give_back<true>();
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
            give_back<true>();
        } else {
            give_back<false>();
        }
    }

    static constexpr std::size_t rows = 4; // x, y, z, Γ
    static constexpr std::size_t overhang = lanes;
    // Rows a multiple of 4 kB apart would stall each other's loads and stores.
    static constexpr std::size_t padding = 128;
    static constexpr std::size_t stride = most_members * max_block_size + overhang + padding;
    static constexpr std::size_t side_size = rows * stride;

    // The two sides would nearly fill the stack that some systems give a thread.
    static double* room_for_sides() {
        thread_local std::vector<Cell> room(2 * side_size / lanes);
        return reinterpret_cast<double*>(room.data());
    }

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

    // Of the first member's number, at the kth site of a side.
    [[nodiscard]] std::size_t place(std::size_t row, std::size_t k) const {
        return row * stride + k * members_;
    }

    [[nodiscard]] DiagonalFlows plan() const {
        return {plan_, equal_size_, load(&second_[place(3, 0)]), load(&second_[place(3, 1)])};
    }

    // The pairs (i, sum − i) with i below `end`, counted within their blocks.
    LEASTBIAS_INLINE void flow_diagonal(const DiagonalFlows& flows, std::size_t sum,
                                        std::size_t end) {
        const std::size_t begin = sum < second_size_ ? 0 : sum - second_size_ + 1;
        flows(first_begin_ + begin, first_begin_ + end,
              [&](std::size_t from, std::size_t to) __attribute__((always_inline)) {
                  const std::size_t pairs = (to - from) * members_;
                  const std::size_t whole = (pairs - 1) / lanes;
                  const std::size_t own = from - first_begin_;
                  const std::size_t partner = second_size_ - 1 + own - sum;
                  return Diagonal{{&first_[place(0, own)], &second_[place(0, partner)]},
                                  whole + 1,
                                  pairs - whole * lanes,
                                  partner % 2};
              });
    }

    // Calls work(count) with the number of members as a constant, so that their loops unroll.
    template <std::size_t Count = most_members, class Work>
    LEASTBIAS_INLINE void with_count(Work work) const {
        if constexpr (Count > 1) {
            if (members_ < Count) {
                with_count<Count / 2>(work);
                return;
            }
        }
        work(std::integral_constant<std::size_t, Count>{});
    }

    LEASTBIAS_INLINE void change_sides(std::size_t vortex, bool reverse) {
        double* lower = &first_[place(0, vortex)];
        double* upper = &second_[place(0, second_size_ - 1 - vortex)];
        const double* from = reverse ? lower : upper;
        double* to = reverse ? upper : lower;
        with_count([&](auto count) {
            for (std::size_t row = 0; row < 3; ++row) {
                std::memcpy(to + row * stride, from + row * stride, count * sizeof(double));
            }
        });
    }

    // Copies the positions into a side, with the circulations, or out of it. Blocks may share a
    // slot while other threads work on them, so such a slot goes site by site.
    template <bool Second, bool In> void copy() {
        with_count([&](auto count) {
            constexpr std::size_t members = decltype(count)::value;
            const std::size_t size = Second ? second_size_ : first_size_;
            double* const side = Second ? second_ : first_;
            for (std::size_t k = 0; k < size;) {
                const std::size_t site = Second ? second_last_ - k : first_begin_ + k;
                if (site % lanes == (Second ? lanes - 1 : 0) && k + lanes <= size) {
                    copy_slot<Second, In, members>(site / lanes, side + k * members);
                    k += lanes;
                } else {
                    copy_site<In, members>(site, side + k * members);
                    ++k;
                }
            }
        });
    }

    template <bool In, std::size_t Count> void copy_site(std::size_t site, double* here) const {
        for (std::size_t member = 0; member < Count; ++member) {
            for (std::size_t row = 0; row < 3; ++row) {
                double& copied = here[row * stride + member];
                double& own = coordinates(positions_[member][site / lanes], row)[site % lanes];
                (In ? copied : own) = In ? own : copied;
            }
            if constexpr (In) {
                here[3 * stride + member] = scale_ * plan_.circulation[site];
            }
        }
    }

    template <bool Second, bool In, std::size_t Count>
    LEASTBIAS_INLINE void copy_slot(std::size_t slot, double* here) const {
        const auto turned = [](Vec sites) { return Second ? reversed(sites) : sites; };
#pragma GCC unroll 4
        for (std::size_t row = 0; row < (In ? rows : 3); ++row, here += stride) {
            const auto own = [&](std::size_t member) {
                return coordinates(positions_[member][slot], row);
            };
            if constexpr (In) {
                transpose<Count, lanes>(
                    [&](std::size_t member) {
                        return turned(row < 3 ? load(own(member))
                                              : scale_ * load(&plan_.circulation[slot * lanes]));
                    },
                    [&](std::size_t k, Vec mixed) { store(here + k * lanes, mixed); });
            } else {
                transpose<lanes, Count>(
                    [&](std::size_t k) { return load(here + k * lanes); },
                    [&](std::size_t member, Vec sites) { store(own(member), turned(sites)); });
            }
        }
    }

    template <bool Second> void fetch() { copy<Second, true>(); }
    template <bool Second> void give_back() { copy<Second, false>(); }

    double* const first_ = room_for_sides();
    double* const second_ = first_ + side_size;
    const PairPlan& plan_;
    std::array<Vec3*, most_members> positions_;
    std::size_t members_;
    double scale_;
    std::size_t first_begin_;
    std::size_t first_size_;
    std::size_t second_last_;
    std::size_t second_size_;
    bool equal_size_;
};

} // namespace
} // namespace leastbias::detail
