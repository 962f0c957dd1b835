// The layout of small systems: a slot for each site, and a member in each lane.
#pragma once

#include <array>
#include <type_traits>

#include "batch.hpp"
#include "pair_flow.hpp"

namespace leastbias::detail {
namespace {

class MemberLanes : public Batch {
  public:
    static constexpr std::size_t width = lanes;

    explicit MemberLanes(const Model& system)
        : Batch(system, system.size(), system.active), scaled_(system.size()) {
        for (std::size_t site = 0; site < system.size(); ++site) {
            circulation[site].value = splat(system.circulation[site]);
        }
    }

    void put(std::size_t lane, const double* positions) {
        for (std::size_t site = 0; site < x.size(); ++site) {
            write_lane(x[site], lane, positions + 3 * model->vortex[site]);
        }
    }

    void get(std::size_t lane, double* positions) const {
        for (std::size_t site = 0; site < x.size(); ++site) {
            read_lane(x[site], lane, positions + 3 * model->vortex[site]);
        }
    }

    static Vec total(Vec sum) { return sum; }
    static Bits site_numbers(std::size_t slot) { return Bits{} + slot; }

    Vec energy() {
        return with_law(*model, [&](const auto& law) { return sum_pairs<false>(law); });
    }

    Vec energy_and_gradient() {
        for (std::size_t site = 0; site < active_slots; ++site) {
            gradient[site] = Vec3{};
        }
        return with_law(*model, [&](const auto& law) { return sum_pairs<true>(law); });
    }

    // Every pair's flow for a time t, in the model's order or against it.
    static void sweep(std::vector<MemberLanes>& group, double t, bool reverse, int /*threads*/) {
        MemberLanes& leader = group[0];
        if (leader.model->sweep_pairs.empty()) {
            return;
        }
        for (std::size_t site = 0; site < leader.x.size(); ++site) {
            leader.scaled_[site].value = circulation_scale(t) * leader.circulation[site].value;
        }
        with_law(*leader.model, [&](const auto& law) {
            for (std::size_t first = 0; first < group.size(); first += batches_in_step) {
                const Order order(*leader.model, leader.scaled_.data(), reverse);
                if (group.size() - first >= batches_in_step) {
                    sweep_pipelined<batches_in_step>(&group[first], order, law);
                } else if (group.size() - first == 3) {
                    sweep_pipelined<3>(&group[first], order, law);
                } else {
                    sweep_few(&group[first], group.size() - first, order, law);
                }
            }
        });
    }

  private:
    static constexpr int terms = 4;

    struct Link {
        Vec3* x;
        const Cell* scaled;
        Pair pair;

        [[nodiscard]] Vec3 first() const { return x[pair.i]; }
        [[nodiscard]] Vec3 second() const { return x[pair.j]; }
        [[nodiscard]] Vec first_circulation() const { return scaled[pair.i].value; }
        [[nodiscard]] Vec second_circulation() const { return scaled[pair.j].value; }
        void put_first(const Vec3& to) const { x[pair.i] = to; }
        void put_second(const Vec3& to) const { x[pair.j] = to; }
    };

    struct Order {
        Order(const Model& model, const Cell* circulations, bool reverse)
            : count(static_cast<std::ptrdiff_t>(model.sweep_pairs.size())),
              start(model.sweep_pairs.data() + (reverse ? count - 1 : 0)), stride(reverse ? -1 : 1),
              scaled(circulations) {}

        Pair operator[](std::ptrdiff_t k) const { return start[stride * k]; }

        std::ptrdiff_t count;
        const Pair* start;
        std::ptrdiff_t stride;
        const Cell* scaled;
    };

    // Each pair in all the batches, then the next pair.
    template <std::size_t Count, class Law>
    __attribute__((noinline)) static void sweep_pipelined(MemberLanes* batches, const Order order,
                                                          const Law law) {
        std::array<Vec3*, Count> x{};
        for (std::size_t b = 0; b < Count; ++b) {
            x[b] = batches[b].x.data();
        }
        Pair pair = order[0];
        Pipeline<terms, Law> pipeline(law, Link{x[0], order.scaled, pair},
                                      Link{x[1], order.scaled, pair});
        for (std::ptrdiff_t k = 1; k <= order.count; ++k) {
            const Pair following =
                order[k < order.count ? k : 0]; // past the end, aimed but never moved
            const auto link = [&](std::size_t b) {
                return Link{x[b % Count], order.scaled, b < Count ? pair : following};
            };
#pragma GCC unroll 4
            for (std::size_t b = 0; b < Count; ++b) {
                pipeline.step(link(b), link(b + 1), link(b + 2));
            }
            pair = following;
        }
    }

    template <class Law>
    __attribute__((noinline)) static void sweep_few(MemberLanes* batches, std::size_t count,
                                                    const Order order, const Law law) {
        for (std::ptrdiff_t k = 0; k < order.count; ++k) {
            const Link one{batches[0].x.data(), order.scaled, order[k]};
            const Link other{batches[count - 1].x.data(), order.scaled, order[k]};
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

    template <bool Gradient, class Law> Vec sum_pairs(const Law& law) {
        constexpr bool bare = std::is_same_v<Law, BareLaw>;
        const Vec3* position = x.data();
        const Pair* pairs = model->sorted_pairs.data();
        Vec3* pull = gradient.data();
        Vec sum{};
        for (const Run run : model->pair_runs) {
            const Vec weight = splat(run.weight / (4 * pi));
            Vec product = splat(1);
            Vec screening{};
            for (std::size_t k = run.begin; k < run.end; ++k) {
                const Pair pair = pairs[k];
                const Vec3 d = position[pair.j] - position[pair.i];
                const Vec d2 = dot(d, d);
                product *= bare ? d2 : d2 + model->core_squared;
                if (!bare && model->screened()) {
                    screening += chebyshev(model->screening, d2);
                }
                if constexpr (Gradient) {
                    const Vec s = weight * law(d2).slope;
                    pull[pair.i] = madd(s, d, pull[pair.i]);
                    pull[pair.j] = nmadd(s, d, pull[pair.j]);
                }
            }
            sum = madd(weight, madd(splat(4 * pi), screening, -log(product)), sum);
        }
        return sum;
    }

    std::vector<Cell> scaled_; // the circulations as the pair flow takes them
};

} // namespace
} // namespace leastbias::detail
