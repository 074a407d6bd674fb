#include "_kernels/types.h"

/* Where a violating node is to end. The members are those of a Constraint in constraints.py. */
typedef struct {
  int32_t is_soft, overshoots;
  double clearance;
} Aim;

/* An array of states has a row of `count` values for each field. */

void find_goals(Aim aim, int64_t count, const double *at_states, const double *at_references,
                const double *least, const double *round_offs, double *goals);
void floor_fractions(Aim aim, double floor, int64_t count, const double *states,
                     const double *references, const double *least, double *fractions);
void speed_fractions(Aim aim, double max_speed, int32_t momenta, int64_t count,
                     const double *states, const double *references, double *fractions);
void internal_energies(int32_t momenta, int64_t count, const double *states, double *energies);
void energy_fractions(Aim aim, int32_t momenta, int64_t count, const double *states,
                      const double *references, const double *least, double *fractions);
