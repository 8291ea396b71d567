/* A stand-in for firmware, whose UART is standard input and output. It reports each estimate on standard error. */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#include "bms_link.h"

enum { CELLS = 4, PERIOD_MS = 100 };

int main(void) {
    static bms_link link;
    const int16_t temperatures_decidegc[] = {215, -32};
    const uint16_t cells_mv[CELLS] = {3801, 3799, 3790, 3810};
    bms_link_measurement measurement = {0, 15200000, -2500000, 2, CELLS, temperatures_decidegc, cells_mv};
    struct pollfd uart = {STDIN_FILENO, POLLIN, 0};

    for (;; measurement.time_ms += PERIOD_MS) {
        uint8_t frame[BMS_LINK_MEASUREMENT_BYTES(2, CELLS)], byte;
        bms_link_estimate estimate;
        if (write(STDOUT_FILENO, frame, bms_link_encode(&link, &measurement, frame, sizeof frame)) <= 0) return 1;
        while (poll(&uart, 1, PERIOD_MS) > 0) {
            if (read(STDIN_FILENO, &byte, 1) != 1) return 0;
            if (!bms_link_receive(&link, byte, &estimate)) continue;
            fprintf(stderr, "soc %u %u %u, eod %" PRIu32 ", discharge %" PRIu32 ", alarms %u\n",
                    estimate.soc_permyriad[0], estimate.soc_permyriad[1], estimate.soc_permyriad[2], estimate.eod_s[0],
                    estimate.max_discharge_ma, estimate.alarms);
        }
    }
}
