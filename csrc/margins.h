/* The margins that keep answers exact although bounds are worked out in float32.
 *
 * Below, u = 2^-24 = 6e-8 is float32's relative rounding error, and n is the number of samples in
 * all of the query's channels. A warping path has at most 2n terms, so an error e in each value
 * moves a distance by e sqrt(2n). */
#ifndef DUMPY_MARGINS_H
#define DUMPY_MARGINS_H

/* ---- Limits (search/query.c) ---- */

/* A sum of 2n squares is off by at most 2nu of itself, and its root by half that: 6e-8 a sample. */
#define SUM_ERROR_A_SAMPLE 2e-7

/* The share of a distance that covers every error which does not grow with n. The largest is in a
 * sketch: its 96 squares add 50u to the distance, and rounding the basis stretches it by at most
 * u sqrt(96). That is 4e-6 in all. */
#define RELATIVE_ERROR 1e-4

/* A compared value is (sample - center) * scale + remainder. With the scale's own rounding and the
 * query's that makes six roundings, or 3.6e-7 of its size. Its size is at most the query's
 * amplitude, which this covers, plus its distance from the query, which RELATIVE_ERROR does. */
#define VALUE_ERROR 1e-6

/* A raw query's centre is held as two floats, and so is off by u^2 = 4e-15 of itself. */
#define CENTER_ERROR 1e-13

/* Float32 ends at 3.4e38, so a larger distance has no square and rules nothing out. Below 1e-38 an
 * error is absolute instead, 1e-45 a term; 2^25 of those are nothing beside the least square. */
#define LARGEST_DISTANCE 1e18
#define LEAST_DISTANCE 1e-15f
#define LEAST_SQUARE 1e-30

/* ---- Windows in a scan (search/scan.c) ---- */

/* A tile is scaled into [-1, 1], so a sample and a window's mean are each off by at most u. A
 * window is filtered only if its deviation is at least 1 / WORST_CONDITION, which makes that 1.2e-4
 * once it is normalised. The rest of SAMPLE_ERROR is for the deviation. It comes from float64
 * running sums over c values, so it is off by at most 3c * 1.1e-16 * WORST_CONDITION^2 / 2 of
 * itself. That fits up to c = 2 million even if all roundings agree, and beyond it their sum grows
 * as sqrt(c). */
#define WORST_CONDITION 1e3
#define SAMPLE_ERROR 4e-4

/* ---- Sketches (index/summaries.c). These decide stored bytes. ---- */

/* A share of the series' norm. Each of up to 512 steps rounds the partial sums, which together are
 * the projection of a part of the series, and so no longer than it: 512u = 3.1e-5. */
#define PROJECTION_ERROR 4e-5

/* A share of the squared norm, for the energy that the projection holds. Its error is twice the
 * projection's, so this is a strict bound up to 330 steps. At 512 it fails only if two thirds of
 * the worst case is reached, which is 15 times the sqrt(512) u of roundings that do not agree. */
#define ENERGY_ERROR 4e-5

/* In steps of the first stage, which has the largest. A code of up to 255 takes three roundings,
 * and there are up to 96: 255 * 3u * sqrt(96) = 4.5e-4. */
#define CODE_ERROR 1e-3

/* An entry's error is the root of a float32 sum that is 23 additions deep: 13u = 8e-7. */
#define ERROR_OF_AN_ERROR 1e-6

#endif
