"""What a fit returns: summaries, plots and storage."""
