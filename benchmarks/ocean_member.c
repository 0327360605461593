/* A stand-in for an ocean model that uses MPI: each rank mixes its share of the layers eastwards.
 * It reads in.nc, writes out.nc, and advances the time by a day. */
#include <mpi.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>

#define WET(value) ((value) < 1e19f)

static void must(int status)
{
    if (status != NC_NOERR) {
        fprintf(stderr, "%s\n", nc_strerror(status));
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
}

int main(int argc, char **argv)
{
    int rank, ranks, file, temp, time, dims[4];
    size_t size[4];
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);

    must(nc_open("in.nc", NC_NOWRITE, &file));
    must(nc_inq_varid(file, "temp", &temp));
    must(nc_inq_vardimid(file, temp, dims));
    for (int axis = 0; axis < 4; axis++)
        must(nc_inq_dimlen(file, dims[axis], &size[axis]));
    size_t count[4] = {1, size[1] / ranks, size[2], size[3]}, start[4] = {0, rank * count[1], 0, 0};
    size_t cells = count[1] * size[2] * size[3];
    float *own = malloc(cells * sizeof(float)), *all = malloc(ranks * cells * sizeof(float));
    must(nc_get_vara_float(file, temp, start, count, own));
    must(nc_close(file));

    for (size_t cell = cells - 1; cell > 0; cell--)
        if (cell % size[3] && WET(own[cell]) && WET(own[cell - 1]))
            own[cell] += 0.2f * (own[cell - 1] - own[cell]);
    MPI_Gather(own, cells, MPI_FLOAT, all, cells, MPI_FLOAT, 0, MPI_COMM_WORLD);

    if (rank == 0) {
        double days;
        must(system("cp in.nc out.nc") ? NC_EIO : nc_open("out.nc", NC_WRITE, &file));
        count[1] *= ranks;
        must(nc_put_vara_float(file, temp, start, count, all));
        must(nc_inq_varid(file, "time", &time));
        must(nc_get_var_double(file, time, &days));
        days += 1;
        must(nc_put_var_double(file, time, &days));
        must(nc_close(file));
    }
    MPI_Finalize();
    return 0;
}
