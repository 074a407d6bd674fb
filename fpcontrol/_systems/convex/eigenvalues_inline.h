/* The least eigenvalue of a symmetric matrix of two or three rows. Hidden from Python. */
#pragma once
#include "_kernels/inline.h"
#include "_systems/constraints.h"

/* Jacobi's method converges quadratically, so this many sweeps are never all needed. */
#define MOST_JACOBI_SWEEPS 12

typedef struct {
  double entry[3][3];
} Symmetric;

/* side * (S - limit I), where S is the symmetric part of state i. Both bounds then ask for a least
   eigenvalue from zero upwards. */
static inline Symmetric shifted_tensor(const Formula *formula, int64_t count, const double *states,
                                       int64_t i) {
  Symmetric matrix = {{{0}}};
  int32_t rows = formula->dimension;
  for (int32_t a = 0; a < rows; a++) {
    for (int32_t b = 0; b < rows; b++) {
      double one = states[formula->entries[rows * a + b] * count + i];
      double other = states[formula->entries[rows * b + a] * count + i];
      matrix.entry[a][b] = formula->side * (one / 2 + other / 2 - (a == b ? formula->limit : 0));
    }
  }
  return matrix;
}

static inline Symmetric between(Symmetric from, Symmetric to, double fraction) {
  for (int a = 0; a < 3; a++) {
    for (int b = 0; b < 3; b++) {
      from.entry[a][b] += fraction * (to.entry[a][b] - from.entry[a][b]);
    }
  }
  return from;
}

static inline double largest_entry(Symmetric matrix) {
  double largest = 0;
  for (int a = 0; a < 3; a++) {
    for (int b = 0; b <= a; b++) {
      largest = larger(fabs(matrix.entry[a][b]), largest);
    }
  }
  return largest;
}

/* Rotate rows p and q so that their common entry vanishes. Returns 0 if it is negligible. */
static inline int rotate(double a[3][3], int p, int q) {
  double common = a[p][q];
  if (fabs(common) <= DBL_EPSILON / 64 * (fabs(a[p][p]) + fabs(a[q][q]))) {
    return 0;
  }
  double cotangent = (a[q][q] - a[p][p]) / (2 * common);
  double tangent = copysign(1, cotangent) / (fabs(cotangent) + sqrt(1 + cotangent * cotangent));
  double cosine = 1 / sqrt(1 + tangent * tangent);
  double sine = tangent * cosine;
  int r = 3 - p - q;
  double with_p = a[r][p];
  a[p][p] -= tangent * common;
  a[q][q] += tangent * common;
  a[p][q] = a[q][p] = 0;
  a[r][p] = a[p][r] = cosine * with_p - sine * a[r][q];
  a[r][q] = a[q][r] = sine * with_p + cosine * a[r][q];
  return 1;
}

/* By Jacobi's rotations. The cubic's closed form would lose half of the digits at a double root. */
static inline double least_eigenvalue(Symmetric matrix, int32_t rows) {
  double (*a)[3] = matrix.entry;
  if (rows == 2) {
    rotate(a, 0, 1);
    return smaller(a[0][0], a[1][1]);
  }
  for (int sweep = 0; sweep < MOST_JACOBI_SWEEPS; sweep++) {
    int rotations = rotate(a, 0, 1);
    rotations += rotate(a, 0, 2);
    rotations += rotate(a, 1, 2);
    if (!rotations) {
      break;
    }
  }
  return smaller(smaller(a[0][0], a[1][1]), a[2][2]);
}
