#pragma once
#include "_kernels/types.h"

/* Where a violating node is to end. The members are those of a Constraint in constraints.py. */
typedef struct {
  int32_t is_soft, overshoots;
  double clearance, shallowest;
} Aim;

enum { FLOOR, SPEED_LIMIT, INTERNAL_ENERGY, EIGENVALUE };

/* A constraint of one of those kinds. */
typedef struct {
  int32_t kind;
  double limit;    /* the floor, the top speed, or the bound of the eigenvalues */
  int32_t momenta; /* their number; they follow the density */
  Aim aim;
  int32_t side, dimension; /* which bound that is, and the tensor's number of rows */
  int32_t entries[9];      /* the field that holds each of its entries, row by row */
} Formula;

/* An array of states has a row of `count` values for each field. */

void find_goals(Aim aim, int64_t count, const double *at_states, const double *at_references,
                const double *least, const double *round_offs, double *goals);
void evaluate_formula(const Formula *formula, int64_t count, const double *states, double *values);
int32_t falls_below(const Formula *formula, int64_t count, const double *states, double least,
                    double *values);
void find_fractions(const Formula *formula, int64_t count, const double *states,
                    const double *references, const double *least, double *fractions);
