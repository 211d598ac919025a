#!/bin/sh
# Starts one Redis or one Sentinel of a replicated store: redis-ha.sh redis|sentinel.
# SELF is this pod's name in DNS, PEERS those of all its store's pods, and REDISCLI_AUTH their password.
set -eu

# The master that the other Sentinels name, as "EPOCH HOST", from the newest configuration.
elected() {
    for peer in $PEERS; do
        [ "$peer" != "$SELF" ] || continue
        printf 'SENTINEL MASTER ims\nSENTINEL GET-MASTER-ADDR-BY-NAME ims\n' |
            timeout 2 redis-cli -h "$peer" -p "$SENTINEL_PORT" 2>/dev/null |
            awk '{ line[NR] = $0 } line[NR - 1] == "config-epoch" { epoch = $0 }
                 END { if (epoch != "" && line[NR] ~ /^[0-9]+$/) print epoch, line[NR - 1] }'
    done | sort -n | tail -n 1
}

# Or else the one that this pod's Sentinel last knew, or else the first pod.
master() {
    found=$(elected)
    known=$(awk '$2 == "monitor" { host = $4 } $2 == "config-epoch" { epoch = $4 }
                 END { if (host != "") print epoch + 0, host }' "$DATA/sentinel.conf" 2>/dev/null || true)
    printf '%s\n' "-1 ${PEERS%% *}" "$known" "$found" | awk 'NF == 2' | sort -n | tail -n 1 | awk '{ print $2 }'
}

case $1 in
redis)
    # A master that comes back empty would empty its replicas. It stays away until one of them has taken over.
    while [ ! -d "$DATA/appendonlydir" ] && [ "$(elected | awk '{ print $2 }')" = "$SELF" ] && [ -z "${alone:-}" ]; do
        alone=yes
        for peer in $PEERS; do
            keys=$(timeout 2 redis-cli -h "$peer" -p "$REDIS_PORT" DBSIZE 2>/dev/null || true)
            case $keys in [1-9]*) alone= ;; esac
        done
        [ -n "$alone" ] || sleep 1
    done
    leader=$(master)
    set -- --port "$REDIS_PORT" --dir "$DATA" --appendonly yes --appendfsync "$FSYNC" --repl-diskless-sync-delay 0 \
        --repl-backlog-size 16mb --replica-announce-ip "$SELF" --requirepass "$REDISCLI_AUTH" --masterauth "$REDISCLI_AUTH"
    [ "$leader" = "$SELF" ] || set -- "$@" --replicaof "$leader" "$REDIS_PORT"
    exec redis-server "$@"
    ;;
sentinel)
    # Once made, the file is the Sentinel's memory of its identity, its peers and the last failover.
    if [ ! -f "$DATA/sentinel.conf" ]; then
        printf 'sentinel %s\n' "resolve-hostnames yes" "announce-hostnames yes" "announce-ip $SELF" \
            "monitor ims $(master) $REDIS_PORT 2" "auth-pass ims $REDISCLI_AUTH" \
            "down-after-milliseconds ims 3000" "failover-timeout ims 10000" >"$DATA/sentinel.new"
        mv "$DATA/sentinel.new" "$DATA/sentinel.conf"
    fi
    exec redis-server "$DATA/sentinel.conf" --sentinel --port "$SENTINEL_PORT" --dir "$DATA" --requirepass "$REDISCLI_AUTH"
    ;;
esac
