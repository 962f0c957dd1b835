// The generalised Bulgac–Kusnezov thermostat: field flows, the step of ξ, field flows.
#pragma once

#include "kernels/layout/batch.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/simd/noise.hpp"
#include "kernels/thermostat/fields/field_times.hpp"

namespace leastbias::detail {
namespace {

struct NoTurn {
    NoTurn(const Batch& /*batch*/, double /*dt*/) {}
    void operator()(Cell* /*xi*/, bool /*reverse*/) const {}
};

template <class Field> typename Field::Turn turn_of(int);
template <class Field> NoTurn turn_of(...);

// field_table.hpp says what a Field defines.
template <class Layout, class Field> class Gbk {
  public:
    Gbk(const AdvanceJob& job, std::vector<Layout>& group, std::vector<Cell>& xi)
        : group_(group), xi_(xi), fields_(xi.size() / group.size()), dt_(job.dynamics.dt),
          potential_(job.potential, group.size()), h_(fields_), normals_(fields_ + 3),
          is_revised_(job.dynamics.revised_thermostat) {
        const Thermostat& thermostat = job.dynamics.thermostat;
        rates_.assign(fields_, Rates(thermostat.epsilon, thermostat.gamma, dt_, is_revised_));
        if constexpr (Field::scales == 2) {
            for (std::size_t k = Field::fields_per_scale; k < fields_; ++k) {
                rates_[k] = Rates(thermostat.fine_epsilon, thermostat.fine_gamma, dt_, is_revised_);
            }
            usual_time_ = largest_usual_xi * rates_.back().half_step;
        }
        for (const Rates& rates : rates_) {
            half_steps_.push_back({splat(rates.half_step)});
        }
        usual_time_ += largest_usual_xi * rates_.front().half_step;
    }

    void operator()(const Noise& noise) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            flow(b, false);
        }
        for (std::size_t b = 0; b < group_.size(); ++b) {
            const Vec energy = Field::prepare(group_[b]);
            potential_.set(b, energy, momentum(group_[b]));
        }
        potential_.evaluate(false, true);
        for (std::size_t b = 0; b < group_.size(); ++b) {
            Cell* xi = &xi_[b * fields_];
            noise.fill_normal(Purpose::xi, group_[b].numbers, fields_, normals_.data());
            Field::drive(group_[b], potential_, b, h_.data());
            const decltype(turn_of<Field>(0)) turn(group_[b], dt_);
            turn(xi, false);
            for (std::size_t k = 0; k < fields_; ++k) {
                const Rates& rates = rates_[k];
                xi[k].value =
                    madd(splat(rates.gain), h_[k].value,
                         madd(splat(rates.spread), normals_[k].value, rates.decay * xi[k].value));
            }
            turn(xi, true);
        }
        for (std::size_t b = 0; b < group_.size(); ++b) {
            flow(b, true);
        }
    }

  private:
    static constexpr double largest_usual_xi = 4;

    // What friction leaves of a step's drive. The exact share for a constant drive heats the
    // vortices by (γ dt)²/12, since they see ξ only at the step's ends. The trapezoid rule does
    // not.
    static double share_of_drive(double friction, bool by_trapezoid) {
        if (by_trapezoid) {
            return (1 + std::exp(-friction)) / 2;
        }
        return friction > 0 ? -std::expm1(-friction) / friction : 1;
    }

    // One field's share of a step.
    struct Rates {
        Rates(double epsilon, double gamma, double dt, bool is_revised)
            : half_step(epsilon * dt / 2), decay(std::exp(-gamma * dt)),
              gain(epsilon * dt * share_of_drive(gamma * dt, is_revised)),
              spread(std::sqrt(-std::expm1(-2 * gamma * dt))) {}

        double half_step;
        double decay;
        double gain;
        double spread;
    };

    LEASTBIAS_INLINE void flow(std::size_t batch, bool reverse) {
        Field::flow(group_[batch],
                    {half_steps_.data(), &xi_[batch * fields_], usual_time_, is_revised_}, reverse);
    }

    std::vector<Layout>& group_;
    std::vector<Cell>& xi_; // (batch, field)
    std::size_t fields_;
    double dt_;
    PotentialValues potential_;
    std::vector<Cell> h_;
    std::vector<Cell> normals_;
    bool is_revised_;
    std::vector<Cell> half_steps_;
    std::vector<Rates> rates_;
    double usual_time_ = 0; // for which the fields about one axis seldom run longer
};

} // namespace
} // namespace leastbias::detail
