"""What every result that holds draws offers: derived quantities, a summary, and ArviZ."""
