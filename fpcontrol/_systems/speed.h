#pragma once
#include "_kernels/types.h"

/* The nodes with mass at which the limit of speed binds, their mass, and that of all nodes. */
typedef struct {
  double count, mass, whole;
} Binding;

Binding find_binding(const Graph *g, double speed, const double *density, const double *x,
                     const double *y, const double *z);
