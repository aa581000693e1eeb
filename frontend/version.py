"""The version, which results, resumed series and cluster workers are checked against."""

VERSION = "0.2.0"
