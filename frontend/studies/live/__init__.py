"""PMU streams: estimating from one as it comes, recording one, and playing one."""
