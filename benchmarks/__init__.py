"""Problems with known answers, and the comparison of skbattery with its peers on them."""
