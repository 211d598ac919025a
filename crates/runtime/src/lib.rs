//! What every process needs: settings, time, telemetry, health and shutdown.
