"""The version, which results, resumed series and cluster workers are checked against."""

VERSION = "0.3.0"
