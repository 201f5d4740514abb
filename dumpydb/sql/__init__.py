"""The language: text -> syntax tree (`parser`) -> result (`execute`)."""
