"""What a short Newton step cannot show. Each check finds nothing, a better point, or a failure."""
