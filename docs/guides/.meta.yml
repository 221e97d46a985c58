search:
  boost: 4  # a guide comes before the other pages that use its words
