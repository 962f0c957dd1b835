// The generalised Bulgac–Kusnezov thermostat: field flows, the exact step of ξ, field flows.
#pragma once

#include "batch.hpp"
#include "noise.hpp"
#include "potential_values.hpp"

namespace leastbias::detail {
namespace {

// Field has prepare (returns H), flow, and drive (gives h = ∇·g − g·∇A).
template <class Layout, class Field> class Gbk {
  public:
    Gbk(const AdvanceJob& job, std::vector<Layout>& group, std::vector<Cell>& xi)
        : group_(group), xi_(xi), fields_(xi.size() / group.size()),
          potential_(job.potential, group.size()), h_(fields_), normals_(fields_ + 3),
          half_step_(job.dynamics.thermostat.epsilon * job.dynamics.dt / 2) {
        const Thermostat& thermostat = job.dynamics.thermostat;
        const double friction = thermostat.gamma * job.dynamics.dt;
        decay_ = std::exp(-friction);
        gain_ = 2 * half_step_ * (friction > 0 ? -std::expm1(-friction) / friction : 1);
        spread_ = std::sqrt(-std::expm1(-2 * friction));
    }

    void operator()(const Noise& noise) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            Field::flow(group_[b], &xi_[b * fields_], half_step_, false);
            potential_.set(b, Field::prepare(group_[b]), momentum(group_[b]));
        }
        potential_.evaluate(false, true);
        for (std::size_t b = 0; b < group_.size(); ++b) {
            Cell* xi = &xi_[b * fields_];
            noise.fill_normal(Purpose::xi, group_[b].numbers, fields_, normals_.data());
            Field::drive(group_[b], potential_, b, h_.data());
            for (std::size_t k = 0; k < fields_; ++k) {
                xi[k].value = madd(splat(gain_), h_[k].value,
                                   madd(splat(spread_), normals_[k].value, decay_ * xi[k].value));
            }
        }
        for (std::size_t b = 0; b < group_.size(); ++b) {
            Field::flow(group_[b], &xi_[b * fields_], half_step_, true);
        }
    }

  private:
    std::vector<Layout>& group_;
    std::vector<Cell>& xi_; // (batch, field)
    std::size_t fields_;
    PotentialValues potential_;
    std::vector<Cell> h_;
    std::vector<Cell> normals_;
    double half_step_;
    double decay_;
    double gain_;
    double spread_;
};

} // namespace
} // namespace leastbias::detail
