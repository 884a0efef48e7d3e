/* Lorenz '96 as an external program: advance `state` in one NetCDF file, and write it to another.
 *
 *     cc -O2 -o lorenz96 lorenz96.c -lnetcdf -lm
 *     ./lorenz96 input.nc output.nc
 *
 * The input's attributes give the `interval` to advance by and the parameter `forcing`.
 */
#include <math.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>

#define LONGEST_STEP 0.05

static void require(int status) {
    if (status != NC_NOERR) {
        fprintf(stderr, "lorenz96: %s\n", nc_strerror(status));
        exit(1);
    }
}

static void drift(size_t n, const double *x, double forcing, double *out) {
    for (size_t k = 0; k < n; k++)
        out[k] = x[(k + n - 1) % n] * (x[(k + 1) % n] - x[(k + n - 2) % n]) - x[k] + forcing;
}

static void runge_kutta(size_t n, double *x, double forcing, double step) {
    static const double ahead[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    double trial[n], slope[n], sum[n];
    for (size_t k = 0; k < n; k++) slope[k] = sum[k] = 0;
    for (int stage = 0; stage < 4; stage++) {
        for (size_t k = 0; k < n; k++) trial[k] = x[k] + ahead[stage] * step * slope[k];
        drift(n, trial, forcing, slope);
        for (size_t k = 0; k < n; k++) sum[k] += weight[stage] * slope[k];
    }
    for (size_t k = 0; k < n; k++) x[k] += step * sum[k] / 6;
}

int main(int count, char **words) {
    int file, dimension, variable;
    size_t n;
    double interval, forcing;
    if (count != 3) {
        fprintf(stderr, "usage: lorenz96 INPUT OUTPUT\n");
        return 2;
    }

    require(nc_open(words[1], NC_NOWRITE, &file));
    require(nc_get_att_double(file, NC_GLOBAL, "interval", &interval));
    require(nc_get_att_double(file, NC_GLOBAL, "forcing", &forcing));
    require(nc_inq_dimid(file, "slow", &dimension));
    require(nc_inq_dimlen(file, dimension, &n));
    double x[n];
    require(nc_inq_varid(file, "state", &variable));
    require(nc_get_var_double(file, variable, x));
    require(nc_close(file));

    int steps = (int)ceil(interval / LONGEST_STEP * (1 - 1e-9));
    for (int done = 0; done < steps; done++) runge_kutta(n, x, forcing, interval / steps);

    require(nc_create(words[2], NC_CLOBBER, &file));
    require(nc_def_dim(file, "slow", n, &dimension));
    require(nc_def_var(file, "state", NC_DOUBLE, 1, &dimension, &variable));
    require(nc_enddef(file));
    require(nc_put_var_double(file, variable, x));
    require(nc_close(file));
    return 0;
}
