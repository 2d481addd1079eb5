"""Running tasks: sessions, clusters, and the one map that all parallel work goes through."""
