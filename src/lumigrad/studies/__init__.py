"""Resolution summaries and design scans."""
