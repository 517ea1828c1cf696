#!/bin/sh
# Tuning a running mount with echo and cat. It changes the device's settings, and the pool remembers them.
#
#     examples/tuning.sh /mnt/fc data
set -eu
[ $# -eq 2 ] || { echo "usage: $0 MNT NAME" >&2; exit 2; }
control=$1/control
device=$control/$2

echo "== Cache writes too. The brackets mark the current choice."
echo writeback > "$device/cache_mode"
cat "$device/cache_mode"

echo "== Let longer sequential streams into the cache. 0 would let all in."
echo 16M > "$device/sequential_cutoff"
cat "$device/sequential_cutoff"

echo "== Keep up to 20% of the cache dirty, and work off any excess in about 20 s."
echo 20 > "$device/writeback_percent"
echo 20 > "$device/p_term_inverse"
cat "$device/writeback_rate_debug"

echo "== Leave the disk alone for a while, then write back at no less than 1 MiB/s."
echo off > "$device/writeback_running"
echo 1M > "$device/writeback_rate_minimum"
echo on > "$device/writeback_running"

echo "== Is anything slowing writers?"
cat "$device/writeback_throttle_debug"

echo "== Measure the hit ratio from now on."
echo 1 > "$device/clear_stats"
(cd "$device/stats_total" && grep . cache_hits cache_misses cache_hit_ratio)

echo "== A refused value changes nothing, and last_error says why."
echo fast 2> /dev/null > "$device/cache_mode" || cat "$control/last_error"

echo "== Write all dirty data home. The write returns at once; \`fusecache drain\` would wait."
echo 1 > "$device/drain"
cat "$device/state" "$device/dirty_data"
