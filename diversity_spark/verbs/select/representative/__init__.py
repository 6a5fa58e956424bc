"""`--objective representative`: k-medoids on a weighted core-set, and then by scans."""
