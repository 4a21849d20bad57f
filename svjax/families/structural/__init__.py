"""The ready state-space models: linear, Markov-switching, HAR and UCSV."""
