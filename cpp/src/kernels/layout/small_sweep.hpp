// The pair flows of small systems: each pair in a few batches of members, then the next pair.
#pragma once

#include <array>
#include <limits>
#include <utility>
#include <vector>

#include "kernels/pair/equal_size_pipeline.hpp"
#include "kernels/pair/point_link.hpp"
#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

class SmallSweep {
  public:
    // The positions, by site, of each batch. They must stay where they are.
    SmallSweep(const PairPlan& plan, std::vector<Vec3*> batches)
        : plan_(plan), batches_(std::move(batches)), scaled_(plan.size()) {
        list_equal_size();
    }
    SmallSweep(const SmallSweep&) = delete; // the list points at the constants
    SmallSweep& operator=(const SmallSweep&) = delete;

    void operator()(double t, bool reverse) {
        if (t != time_) {
            prepare(t);
        }
        if (reverse) {
            sweep_general(true);
            sweep_equal_size<-1>();
        } else {
            sweep_equal_size<1>();
            sweep_general(false);
        }
    }

  private:
    static constexpr int terms = terms_in_small_system;
    using Entry = EqualSizePair<terms, PointLink>;

    struct Order {
        Order(const std::vector<Pair>& pairs, bool reverse)
            : count(static_cast<std::ptrdiff_t>(pairs.size())),
              start(pairs.data() + (reverse ? count - 1 : 0)), stride(reverse ? -1 : 1) {}

        Pair operator[](std::ptrdiff_t k) const { return start[stride * k]; }

        std::ptrdiff_t count;
        const Pair* start;
        std::ptrdiff_t stride;
    };

    struct GeneralLink {
        Vec3* x;
        const Cell* scaled;
        Pair pair;

        [[nodiscard]] Vec3 first() const { return x[pair.i]; }
        [[nodiscard]] Vec3 second() const { return x[pair.j]; }
        [[nodiscard]] Vec first_circulation() const { return scaled[pair.i].value; }
        [[nodiscard]] Vec second_circulation() const { return scaled[pair.j].value; }
        template <int Axis> void put_first(Vec to) const { at<Axis>(x[pair.i]) = to; }
        template <int Axis> void put_second(Vec to) const { at<Axis>(x[pair.j]) = to; }
    };

    // Entries of one kind that can follow each other through the pipeline.
    struct Stretch {
        std::size_t begin;
        std::size_t end;
        bool like;
    };

    struct Cursor {
        template <bool Like> using Schedule = SmallSchedule<Like>;
        static constexpr bool ragged = false;
        static constexpr std::size_t filled = lanes;

        const Entry* newest;
        std::ptrdiff_t stride;
        std::size_t links;
        Entry middle{};
        Entry oldest{};

        template <int Stage> [[nodiscard]] LEASTBIAS_INLINE Entry pair() const {
            if constexpr (Stage == 0) {
                return *newest;
            } else {
                return Stage == 1 ? middle : oldest;
            }
        }
        LEASTBIAS_INLINE void advance() {
            oldest = middle;
            middle = *newest;
            newest += stride;
        }
    };

    void list_equal_size() {
        constexpr std::size_t margin = 3; // a Cursor runs past the ends
        const auto negative = [&](std::size_t site) { return plan_.circulation[site] < 0 ? 1 : 0; };
        entries_.reserve(plan_.equal_size_pairs.size() * batches_.size() + 2 * margin);
        entries_.resize(margin);
        std::size_t diagonal = 0;
        for (const Pair pair : plan_.equal_size_pairs) {
            const bool like = negative(pair.i) == negative(pair.j);
            const bool too_soon = batches_.size() < 3 && pair.i + pair.j != diagonal;
            if (stretches_.empty() || stretches_.back().like != like || too_soon) {
                stretches_.push_back({entries_.size(), 0, like});
            }
            for (Vec3* x : batches_) {
                entries_.push_back({{x + pair.i, x + pair.j},
                                    &constants_[2 * negative(pair.i) + negative(pair.j)]});
            }
            stretches_.back().end = entries_.size();
            diagonal = pair.i + pair.j;
        }
        entries_.resize(entries_.size() + margin);
    }

    void prepare(double t) {
        time_ = t;
        for (std::size_t site = 0; site < plan_.size(); ++site) {
            scaled_[site].value = splat(circulation_scale(t) * plan_.circulation[site]);
        }
        if (!stretches_.empty()) {
            const double kappa = circulation_scale(t) * std::abs(plan_.circulation[0]);
            const double like = nearest_equal_size<terms>(kappa, true);
            const double unlike = nearest_equal_size<terms>(kappa, false);
            constants_ = {{{splat(kappa), true, like},
                           {splat(-kappa), false, unlike},
                           {splat(kappa), false, unlike},
                           {splat(-kappa), true, like}}};
        }
    }

    template <int Stride> void sweep_equal_size() const {
        for (std::size_t k = 0; k < stretches_.size(); ++k) {
            const Stretch& stretch = stretches_[Stride > 0 ? k : stretches_.size() - 1 - k];
            const Entry* first = &entries_[Stride > 0 ? stretch.begin : stretch.end - 1];
            flow_equal_size<Cursor>(stretch.like, first, std::ptrdiff_t{Stride},
                                    stretch.end - stretch.begin);
        }
    }

    void sweep_general(bool reverse) const {
        if (plan_.general_pairs.empty()) {
            return;
        }
        const Order order(plan_.general_pairs, reverse);
        with_law(plan_, [&](const auto& law) {
            for (std::size_t first = 0; first < batches_.size(); first += 4) {
                const std::size_t left = batches_.size() - first;
                if (left >= 4) {
                    flow_general<4>(&batches_[first], order, law);
                } else if (left == 3) {
                    flow_general<3>(&batches_[first], order, law);
                } else {
                    flow_general_few(&batches_[first], left, order, law);
                }
            }
        });
    }

    template <std::size_t Count, class Law>
    LEASTBIAS_NOINLINE void flow_general(Vec3* const* batches, const Order order,
                                         const Law law) const {
        std::array<Vec3*, Count> x{};
        for (std::size_t b = 0; b < Count; ++b) {
            x[b] = batches[b];
        }
        const Cell* scaled = scaled_.data();
        Pair pair = order[0];
        Pipeline<terms, Law> pipeline(law, GeneralLink{x[0], scaled, pair},
                                      GeneralLink{x[1], scaled, pair});
        for (std::ptrdiff_t k = 1; k <= order.count; ++k) {
            // Past the end a link is aimed but never moved.
            const Pair following = order[k < order.count ? k : 0];
            const auto link = [&](std::size_t b) {
                return GeneralLink{x[b % Count], scaled, b < Count ? pair : following};
            };
#pragma GCC unroll 4
            for (std::size_t b = 0; b < Count; ++b) {
                pipeline.step(link(b), link(b + 1), link(b + 2));
            }
            pair = following;
        }
    }

    template <class Law>
    LEASTBIAS_NOINLINE void flow_general_few(Vec3* const* batches, std::size_t count,
                                             const Order order, const Law law) const {
        for (std::ptrdiff_t k = 0; k < order.count; ++k) {
            const GeneralLink one{batches[0], scaled_.data(), order[k]};
            const GeneralLink other{batches[count - 1], scaled_.data(), order[k]};
            if (count == 1) {
                move(one, aim<terms>(one, couple(one, law)));
                continue;
            }
            const auto coupling = couple(one, law);
            const auto other_coupling = couple(other, law);
            const Aim first = aim<terms>(one, coupling);
            const Aim second = aim<terms>(other, other_coupling);
            move(one, first);
            move(other, second);
        }
    }

    std::array<EqualSizeConstants<terms>, 4> constants_{}; // by the two signs
    const PairPlan& plan_;
    std::vector<Vec3*> batches_;
    std::vector<Cell> scaled_; // the circulations as the flow takes them
    std::vector<Entry> entries_;
    std::vector<Stretch> stretches_;
    double time_ = std::numeric_limits<double>::quiet_NaN();
};

} // namespace
} // namespace leastbias::detail
