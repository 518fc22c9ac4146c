# Remakes the tables that the real DESeq2, edgeR and limma write, from simulated counts.
suppressMessages({library(DESeq2); library(edgeR)})
set.seed(1)
simulated <- makeExampleDESeqDataSet(n = 400, m = 8, betaSD = rep(c(2, 0, 0, 0), 100), interceptSD = 3.5)
counts(simulated)[10, 1] <- 90000L  # An outlier, for DESeq2 to flag.
table <- results(DESeq(simulated, quiet = TRUE))
write.csv(table, "deseq2.csv")
write.csv2(table[1:40, ], "deseq2_csv2.csv")
write.table(table[1:40, ], "deseq2_table.txt")

design <- model.matrix(~ simulated$condition)
genes <- estimateDisp(DGEList(counts(simulated)[1:40, ]), design)
write.csv(topTags(glmQLFTest(glmQLFit(genes, design)), n = Inf), "edger.csv")
write.table(topTable(eBayes(lmFit(voom(genes, design))), 2, Inf), "limma.tsv", sep = "\t", quote = FALSE)
